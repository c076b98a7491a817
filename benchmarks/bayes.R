# Runs one JAGS chain on the tables in a folder.
#
# From the default start, it prints CPU seconds per iteration and the least effective size per
# second. If the folder holds start values, it prints the scalars' means over each half of the
# chain, and then WAIC.
suppressMessages(library(rjags))
path <- function(name) file.path(commandArgs(TRUE), paste0(name, ".csv"))
read <- function(name) drop(unname(as.matrix(read.csv(path(name), header = FALSE))))
y <- read("counts")
adjacent <- read("adjacent")
edges <- which(adjacent * upper.tri(adjacent) > 0, arr.ind = TRUE)
count <- y
count[, 1] <- NA
data <- list(
  N = nrow(y), T = ncol(y), E = nrow(edges), y = y, count = count, from = edges[, 1],
  to = edges[, 2], around = adjacent %*% y / rowSums(adjacent),
  zero = matrix(0, nrow(edges), 2), correction = c(0, 0)
)
start <- list(
  tau = rep(10, 6), shape = 5, kappa0 = -1, space = cbind(rep(-0.5, nrow(y)), -1.2),
  .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1
)
given <- file.exists(path("tau"))
if (given) {
  for (name in c("kappa0", "kappa", "space", "tau", "shape")) start[[name]] <- read(name)
  # The walks' first values are fixed, and so take no start value.
  start$eta <- cbind(NA, read("eta"))
  start$walk <- rbind(NA, read("walk"))
}
model <- jags.model("benchmarks/spacetime.jags", data, start, n.adapt = 500, quiet = TRUE)

time_chain <- function(n = 1000) {
  time <- system.time(draws <- coda.samples(model, c("tau", "shape"), n, progress.bar = "none"))
  seconds <- time[["user.self"]] + time[["sys.self"]]
  c(seconds / n, min(effectiveSize(log(as.matrix(draws)))) / seconds)
}

describe_chain <- function(n = 8000, thin = 10) {
  names <- c("space", "walk", "tau", "shape", "mu")
  draws <- lapply(jags.samples(model, names, n, thin, progress.bar = "none"), function(a) drop(unclass(a)))
  # Cells by draws.
  mu <- matrix(draws$mu[, -1, ], ncol = n / thin)
  size <- rep(draws$shape, each = nrow(mu))
  pointwise <- matrix(dnbinom(c(y[, -1]), size = size, mu = c(mu), log = TRUE), nrow(mu))
  intercepts <- colMeans(draws$space) + colMeans(draws$walk)
  scalars <- rbind(intercepts, draws$tau^-0.5, 1 / draws$shape, colSums(pointwise))
  first <- seq_len(ncol(scalars) / 2)
  waic <- -2 * sum(log(rowMeans(exp(pointwise))) - apply(pointwise, 1, var))
  c(rowMeans(scalars[, first]), rowMeans(scalars[, -first]), waic)
}

cat(if (given) describe_chain() else time_chain(), "\n")
