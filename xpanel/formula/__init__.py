"""Text to a frozen `ModelSpec`; a spec and a panel to a `Design`.

From text to a spec, without any data:

- `lexer` cuts the text into lexemes, and `parser` reads the formula's parts from them;
- `terms` reads the right-hand side, and `expression` the arithmetic inside each factor;
- `identity` and `powers` say which series, to which power, a factor is, whatever its spelling;
- `spec` holds the outcome.

From a spec and a panel to a design:

- `evaluate` computes each factor with the built-in `functions`, and `coding` makes columns of them;
- `design` adds the effects and the sample, after `breaks` has written out any shifts;
- `orders` and `meaning` say which terms are I(1), and `nuisance` what the model absorbs;
- `export` shows a design to the user.

`restrictions` reads hypotheses, and `inverse` solves expressions for their variables.
"""
