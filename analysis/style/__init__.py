"""The colours that plots and drawings share."""
