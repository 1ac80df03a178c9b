// The paper's cumulative damage model with a Frechet baseline, each cluster apart. Rows are sorted
// by cluster, failures first. A cluster's row of theta is (Canada, 11 contrasts of the months,
// log sigma, log t_p).
data {
  int<lower=1> G;
  int<lower=1> N;
  int failures_in[G];
  int survivors_in[G];
  matrix[N, 12] exposure;  // time spent in each calendar month
  vector[N] canada;
  int month[N];  // of the exit date
  vector[N] count;
  matrix[12, 11] basis;
  row_vector[14] prior_mean;
  row_vector[14] prior_sd;
}
parameters {
  matrix[G, 14] theta;
}
model {
  int n = 1;
  for (g in 1:G) {
    int k = failures_in[g];
    int total = k + survivors_in[g];
    vector[12] season = basis * theta[g, 2:12]';
    vector[total] fixed = theta[g, 1] * segment(canada, n, total);
    vector[total] log_damage = fixed + log(block(exposure, n, 1, total, 12) * exp(season));
    vector[total] z = (log_damage - theta[g, 14]) * exp(-theta[g, 13]) - log(-log(0.05));
    vector[total] log_cdf = -exp(-z);
    theta[g] ~ normal(prior_mean, prior_sd);
    target += dot_product(
      segment(count, n, k),
      season[segment(month, n, k)] + fixed[:k] - log_damage[:k] - theta[g, 13] - z[:k] + log_cdf[:k]
    );
    target += dot_product(segment(count, n + k, total - k), log1m_exp(log_cdf[k + 1:]));
    n += total;
  }
}
