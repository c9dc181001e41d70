"""Whether one model fits its data: residuals and the checks made from them."""
