# Compile a Stan model, run it on a job on two cores, and print its times and draws as JSON.
# Rscript stan.R model.stan job.json
suppressMessages(library(rstan))
arguments <- commandArgs(trailingOnly = TRUE)
model <- stan_model(arguments[1], boost_lib = "/usr/include")
job <- jsonlite::fromJSON(arguments[2], simplifyDataFrame = FALSE)

control <- list(adapt_delta = job$target_accept, metric = if (job$dense) "dense_e" else "diag_e")
time <- system.time(fit <- suppressWarnings(sampling(
  model, job$data,
  chains = length(job$starts), init = job$starts, control = control,
  cores = 2, seed = job$seed, refresh = 0
)))
finished <- as.numeric(Sys.time())

draws <- as.array(fit)
draws <- draws[, , !grepl("^(z|lp__)", dimnames(draws)[[3]])]
empty <- suppressMessages(sampling(model, job$data, chains = 0))
density <- function(point) log_prob(empty, unconstrain_pars(empty, point), adjust_transform = FALSE)
results <- list(
  finished = finished, warm_s = unname(time["elapsed"]), divergences = get_num_divergent(fit),
  draws = unname(aperm(draws, c(2, 1, 3))), density_change = diff(sapply(job$starts[1:2], density))
)
cat("\n", jsonlite::toJSON(results, auto_unbox = TRUE, digits = NA), "\n")
