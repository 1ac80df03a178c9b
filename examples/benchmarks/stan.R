# Compile a Stan model, run it on each data set of a job on two cores, and print the timings as JSON.
# Rscript stan.R model.stan job.json
suppressMessages(library(rstan))
arguments <- commandArgs(trailingOnly = TRUE)
seconds <- function(expression) unname(system.time(expression)["elapsed"])
compile <- seconds(model <- stan_model(arguments[1], boost_lib = "/usr/include"))
job <- jsonlite::fromJSON(arguments[2], simplifyDataFrame = FALSE)
sample <- function(...) suppressWarnings(sampling(model, cores = 2, seed = 1, refresh = 0, ...))

# From the default range of starting values, a chain can stick where sigma is tiny.
in_full <- function(data) {
  time <- seconds(fit <- sample(data, chains = 4, init_r = 0.5, control = list(adapt_delta = 0.95)))
  draws <- as.array(fit)
  draws <- draws[, , !grepl("^(z|lp__)", dimnames(draws)[[3]])]
  list(
    warm_s = time, divergent = get_num_divergent(fit) / prod(dim(draws)[1:2]),
    r_hat = max(apply(draws, 3, Rhat)), ess = min(apply(draws, 3, ess_bulk))
  )
}

# Steps so short that every trajectory runs to its full length.
briefly <- function(data) {
  fixed <- list(adapt_engaged = FALSE, stepsize = 1e-7, max_treedepth = 7)
  fit <- sample(data, chains = 2, iter = 4, warmup = 0, init = job$points[c(1, 1)], control = fixed)
  steps <- sum(get_num_leapfrog_per_iteration(fit) + 1)
  list(gradient_ms = 1000 * sum(get_elapsed_time(fit)) / steps)
}

results <- lapply(job$data, function(data) {
  empty <- suppressMessages(sample(data, chains = 0))
  density <- function(point) log_prob(empty, unconstrain_pars(empty, point), adjust_transform = FALSE)
  c(
    list(compile_s = compile, density_change = diff(sapply(job$points, density))),
    if (job$brief) briefly(data) else in_full(data)
  )
})
cat("\n", jsonlite::toJSON(results, auto_unbox = TRUE, digits = NA), "\n")
