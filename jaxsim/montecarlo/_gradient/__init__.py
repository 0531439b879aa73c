"""The estimator of gradients. docs/gradients.md has its mathematics.

A derivative passes through these files, in this order.

1. `edits` settles, while the user's function is opened, what `kinks` has proved continuous and what
   becomes of each `stop_gradient`.
2. `survey` reads the traced simulation and computes no number. It walks by `flow`, asks `jumps`
   what may jump, and asks `trails` which draws can take a jump on themselves. `holding` repeats it
   until it has the *sites*: the places whose probability is to be scored. Any jump that is left
   over gets a warning.
3. `rewrite` makes a program in which every site is a mark. `push_out` has the formulas for that.
4. `pilots` runs it a few times: to tune the linear term by `relaxation`, and to look for what would
   make the scores wrong, such as the shared keys of `keys`.
5. `surrogate` gives one run, whose derivative is unbiased. `scores` adds up its log probability.
6. `derivative` gives an estimate the derivatives of those runs, in any mode and of any order.
7. `differences` checks the answer of `gradient`, and `messages` says what has gone wrong.
"""
