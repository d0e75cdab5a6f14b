# Writes the R files that tests/io/test_formats.py reads. Run it in this folder.
d <- data.frame(id = rep(c("a", "b"), each = 3), when = rep(2000:2002, 2), x = 1:6 + 0.5)

columns <- d[order(d$when), ]
columns$series <- ts(columns$x)
columns$pair <- ts(cbind(columns$x, -columns$x), start = 1990, frequency = 4)
columns$inner <- data.frame(u = columns$x)
columns$level <- addNA(factor(ifelse(columns$id == "a", "u", NA)))
columns$gappy <- factor(ifelse(columns$when == 2001, NA, columns$id), c("b", "a"))
columns$end <- as.Date(ifelse(columns$id == "a", "9999-12-31", NA))
columns <- unclass(columns)
columns$named <- setNames(columns$x, 6:1)
class(columns) <- "data.frame"

repeated <- cbind(d, x = d$x^2)

clock <- d
clock$when <- strptime(paste0(d$when, "-01-01 08:00"), "%F %R", "Asia/Tokyo")

save(columns, repeated, clock, file = "classes.RData", compress = "xz")
