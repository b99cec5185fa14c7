"""The mathematics of popdesign: models, Fisher information, optimal designs and fits."""
