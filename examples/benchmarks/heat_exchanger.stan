// The paper's hierarchical Weibull, non-centred, for counts of interval-censored failures.
data {
  int<lower=1> G;
  int<lower=1> N;
  int group[N];
  vector[N] low;
  vector[N] high;  // 0 for a survivor
  vector[N] count;
}
parameters {
  vector[2] eta;
  vector<lower=0>[2] tau;
  matrix[2, G] z;
}
transformed parameters {
  row_vector[G] log_tp = eta[1] + tau[1] * z[1];
  row_vector[G] sigma = exp(eta[2] + tau[2] * z[2]);
}
model {
  eta ~ normal([1.4984, -0.5697]', [1.0002, 0.9980]');
  tau ~ student_t(4, 0, 1);
  to_vector(z) ~ std_normal();
  for (n in 1:N) {
    int g = group[n];
    real before = low[n] > 0 ? log(0.95) * exp((log(low[n]) - log_tp[g]) / sigma[g]) : 0;
    if (high[n] > 0)
      target += count[n] * log_diff_exp(before, log(0.95) * exp((log(high[n]) - log_tp[g]) / sigma[g]));
    else
      target += count[n] * before;
  }
}
