"""The colours of every picture. They come from the Okabe-Ito set, which colour-blind readers can tell apart."""

BLUE = "#0072B2"
VERMILLION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
INK = "#1A1A1A"
GREY = "#666666"
PAPER = "#FFFFFF"

# In the order in which a plot should use them.
SERIES = (BLUE, VERMILLION, GREEN, PURPLE, ORANGE, SKY, INK)
