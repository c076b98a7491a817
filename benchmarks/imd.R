# The meningococcal data with skepi's coordinates, and the endemic formula of the vignette.
suppressMessages(library(surveillance))
data("imdepi")

imd <- function(max_distance, disc_edges) {
  table <- read.csv("skepi/datasets/data/imd/events.csv.gz")
  events <- imdepi$events
  events@coords[] <- cbind(table$x, table$y)
  events@data <- events@data[c("time", "tile", "type", "eps.t", "eps.s", "sex", "agegrp")]
  events$eps.s <- max_distance
  as.epidataCS(events, imdepi$stgrid[, -1], imdepi$W,
    qmatrix = imdepi$qmatrix, nCircle2Poly = disc_edges, verbose = FALSE
  )
}

endemic <- addSeason2formula(
  ~ offset(log(popdensity)) + I(start / 365 - 3.5), period = 365, timevar = "start"
)
