"""How results appear in a notebook."""

from html import escape

#: The colour of the bar beside a result, by its `guaranteed`.
_COLOURS = {True: "#14907f", False: "#d98a0b", None: "#8a949e"}


class Displayed:
    """A mixin that shows a result's `repr` as a card in Jupyter, green if it is guaranteed and amber if not.

    Like `repr`, it does not communicate.
    """

    __slots__ = ()

    def _repr_html_(self) -> str:
        guaranteed = getattr(self, "guaranteed", None)
        colour = _COLOURS[None if guaranteed is None else bool(guaranteed)]
        headline, _, rest = escape(repr(self)).partition("\n")
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore" style="border-left: 4px solid {colour}; '
            'padding: 0.3em 0.8em; white-space: pre-wrap; text-align: left">'
            f"<strong>{headline}</strong>{rest and '<br>'}{rest}</div>"
        )
