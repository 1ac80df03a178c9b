// The paper's hierarchical Weibull, non-centred. A group's row of theta is (log sigma, log t_p).
data {
  int<lower=1> G;
  int<lower=1> N;
  int group[N];
  vector[N] low;
  vector[N] high;  // 0 for a survivor
  vector[N] count;
  vector[2] prior_mean;
  vector[2] prior_sd;
}
parameters {
  vector[2] eta;
  vector<lower=0>[2] tau;
  matrix[G, 2] z;
}
transformed parameters {
  matrix[G, 2] theta = rep_matrix(eta', G) + diag_post_multiply(z, tau);
}
model {
  vector[G] shape = exp(-theta[, 1]);
  eta ~ normal(prior_mean, prior_sd);
  tau ~ student_t(4, 0, 1);
  to_vector(z) ~ std_normal();
  for (n in 1:N) {
    int g = group[n];
    real before = low[n] > 0 ? log(0.95) * exp((log(low[n]) - theta[g, 2]) * shape[g]) : 0;
    if (high[n] > 0)
      target += count[n] * log_diff_exp(before, log(0.95) * exp((log(high[n]) - theta[g, 2]) * shape[g]));
    else
      target += count[n] * before;
  }
}
