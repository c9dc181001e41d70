"""Which distribution do the doctor visits of 4,406 elderly Americans follow?"""

import aziad_sm as az

visits = az.datasets.load_nmes()["visits"]
choice = az.select_model(visits, rng=0)
print(choice.summary())
print()
print(choice.best.summary())
