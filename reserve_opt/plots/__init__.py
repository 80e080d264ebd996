"""The figures that suit any question, and the style that all figures share."""
