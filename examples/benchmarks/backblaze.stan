// The paper's hierarchical GLFP, vectorized within groups. Ages are logarithms, sorted by group.
// Each drive adds log S at its exit and takes it away at its entry: `weight` is the net count.
data {
  int<lower=1> G;
  int<lower=1> N;
  int<lower=1> M;
  int ages_in[G];
  int failures_in[G];
  vector[N] age;
  vector[N] weight;
  vector[M] failure_age;
  vector[M] failure_count;
  vector[2] shared_mean;
  vector[2] shared_sd;
  vector[3] prior_mean;
  vector[3] prior_sd;
}
parameters {
  vector[2] early;  // log sigma, log median
  vector[3] eta;
  vector<lower=0>[3] tau;
  vector[G] logit_defective;
  vector<lower=log(0.005), upper=0>[G] log_sigma;
  vector[G] log_tp;
}
model {
  int n = 1;
  int m = 1;
  real shape1 = exp(-early[1]);
  real shift1 = log(-log(0.5)) - shape1 * early[2];
  early ~ normal(shared_mean, shared_sd);
  eta ~ normal(prior_mean, prior_sd);
  tau ~ cauchy(0, 1);
  logit_defective ~ normal(eta[1], tau[1]);
  log_sigma ~ normal(eta[2], tau[2]);
  target += -G * log_diff_exp(normal_lcdf(0 | eta[2], tau[2]), normal_lcdf(log(0.005) | eta[2], tau[2]));
  log_tp ~ normal(eta[3], tau[3]);
  for (g in 1:G) {
    real defective = inv_logit(logit_defective[g]);
    real shape2 = exp(-log_sigma[g]);
    real shift2 = log(-log(0.8)) - shape2 * log_tp[g];
    vector[ages_in[g]] x = segment(age, n, ages_in[g]);
    vector[failures_in[g]] y = segment(failure_age, m, failures_in[g]);
    vector[failures_in[g]] early_hazard = exp(shape1 * y + shift1);
    vector[failures_in[g]] weak = defective * exp(-early_hazard);
    target += dot_product(
      segment(weight, n, ages_in[g]),
      log1p(defective * expm1(-exp(shape1 * x + shift1))) - exp(shape2 * x + shift2)
    );
    target += dot_product(
      segment(failure_count, m, failures_in[g]),
      log(shape1 * early_hazard .* weak ./ (1 - defective + weak) + shape2 * exp(shape2 * y + shift2))
    );
    n += ages_in[g];
    m += failures_in[g];
  }
}
