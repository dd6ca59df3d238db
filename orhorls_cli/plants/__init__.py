"""This package is the engine of `identify`: it holds the model structures, their fits, and the choice among them.

Models are fitted by their output error, which is the error of a simulation from the inputs alone. A one-step fit would
be biased by sensor noise and blind to slow plants. Where the output error is coloured, it is whitened by an ARMA noise
model, which makes the fit a prediction-error method. The steps are these:

1. `record` lays the logs on an even grid of time, and `glitches` finds the readings that must not be scored.
2. `causes` and `search` build a process model (`process`) of each output, adding inputs best first while they are
   significant under the noise model. `feedback` finds the inputs that a controller moves. A long log is shortened for
   this search by `decimation`.
3. General models (`general`) then compete with the process model. In a short test (`short_tests`), those of order 1 to
   3 do so by BIC. Otherwise those of order 1 to 20 do so on held-out rows (`model_selection`). Their poles come from
   the Steiglitz-McBride iteration (`steiglitz_mcbride`) or from a high-order ARX model (`arx`).
4. `learning`, which runs steps 2 and 3, refits the chosen model to all rows. `model` and `formulas` express the result
   in the log's units, and `diagnostics` warns when it should not be trusted.

Unless a docstring says otherwise, time is the last axis of an array and is counted in rows. The inputs are called `u`,
the outputs `y`, and the index of an input `j`. These words are used throughout:

- A *point* is a place on the even grid of time. The fits see only the grid, so their *rows* are its points, or averages
  over blocks of points.
- A *stretch* is a run of rows with no hole in time. Each is simulated by itself.
- A row is *scored* if its error counts in a fit. Gaps and glitches (spikes, bursts, stuck readings) are not scored.
- A *channel* is the path from one input to one output. Its *shift* is the input's delay in rows.
- A fit is *whitened* if its errors are filtered by the inverse of a noise model, and *unweighted* if they are not.
- A fit has a *free start* if each stretch gets a fitted initial state. Otherwise each starts from rest.
- *Scaled units* are the log's units after each signal has been centred and divided by a robust standard deviation.
"""
