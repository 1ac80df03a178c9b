# Compile and sample a Stan model on two cores, and print the timings as JSON.
# Rscript stan.R model.stan data.json iterations adapt_delta
suppressMessages(library(rstan))
arguments <- commandArgs(trailingOnly = TRUE)
seconds <- function(expression) unname(system.time(expression)["elapsed"])
compile <- seconds(model <- stan_model(arguments[1], boost_lib = "/usr/include"))
data <- jsonlite::fromJSON(arguments[2])
sampling <- seconds(fit <- suppressWarnings(sampling(
  model, data, chains = 4, cores = 2, iter = as.integer(arguments[3]), seed = 1, refresh = 0,
  control = list(adapt_delta = as.numeric(arguments[4]))
)))
draws <- as.array(fit)
kept <- !grepl("^(z|lp__)", dimnames(draws)[[3]])
cat("\n", jsonlite::toJSON(auto_unbox = TRUE, list(
  compile_s = compile, sample_s = sampling, divergent = get_num_divergent(fit) / prod(dim(draws)[1:2]),
  r_hat = max(apply(draws[, , kept], 3, Rhat)), ess = min(apply(draws[, , kept], 3, ess_bulk))
)), "\n")
