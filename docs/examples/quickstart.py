"""Which distribution do the doctor visits of 4,406 elderly Americans follow?"""

import aziad_sm as az

formula = "visits ~ hospital + health + chronic + insurance | chronic + insurance"
choice = az.select_model(formula, az.datasets.load_nmes(), rng=0)
print(choice.summary(), choice.best.summary(), choice.best.check_fit(rng=0).summary(), sep="\n\n")
