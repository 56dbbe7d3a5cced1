# Fits counts.cpp to the files in the working folder, with the intercept integrated out too.
suppressMessages({
  library(Matrix)
  library(TMB)
})
if (!file.exists(dynlib("counts"))) invisible(compile("counts.cpp", "-O2", framework = "TMBad"))
dyn.load(dynlib("counts"))

names <- c("projector", "mass", "stiffness", "bending")
data <- lapply(setNames(names, names), function(name) readMM(paste0(name, ".mtx")))
data$counts <- scan("counts.txt", quiet = TRUE)
start <- log(scan("start.txt", quiet = TRUE))
parameters <- list(
  intercept = log(mean(data$counts)), log_range = start[1], log_sigma = start[2],
  field = numeric(nrow(data$mass))
)

seconds <- system.time({
  model <- MakeADFun(data, parameters, random = c("intercept", "field"), DLL = "counts", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr)
})[["elapsed"]]
writeLines(format(c(seconds, -best$objective, exp(best$par)), digits = 15), "result.txt")
