"""Users' text, and the colours, as every table and picture shows them."""

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""


def printable(text: object) -> str:
    """The text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(
        character if character.isprintable() else repr(character)[1:-1] for character in str(text)
    )


def plot_text(text: object) -> str:
    """The text as matplotlib must get it to draw it literally, in legends too."""
    literal = printable(text).replace("$", r"\$")
    return f" {literal}" if literal.startswith("_") else literal
