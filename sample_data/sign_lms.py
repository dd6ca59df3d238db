"""An example of a method of your own: orhorls compare --methods sample_data/sign_lms.py:SignLms,rlm"""

import numpy as np


class SignLms:
    """Normalised LMS on the sign of each error."""

    grid = {"step": [0.001, 0.003, 0.01, 0.03, 0.1]}

    def __init__(self, start, step=0.01):
        self.system = start.system.copy()
        self.step = step * start.deviation

    def update(self, x, y):
        error = y - self.system @ x
        self.system += np.outer(self.step * np.sign(error), x) / (x @ x + 1e-12)
