# Runs one JAGS chain. Prints CPU seconds per iteration, and the least effective size per second.
suppressMessages(library(rjags))
files <- commandArgs(TRUE)
y <- as.matrix(read.csv(files[1], header = FALSE))
adjacent <- as.matrix(read.csv(files[2], header = FALSE))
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
model <- jags.model("benchmarks/spacetime.jags", data, start, n.adapt = 500, quiet = TRUE)
n <- 1000
time <- system.time(draws <- coda.samples(model, c("tau", "shape"), n, progress.bar = "none"))
seconds <- time[["user.self"]] + time[["sys.self"]]
cat(seconds / n, min(effectiveSize(log(as.matrix(draws)))) / seconds, "\n")
