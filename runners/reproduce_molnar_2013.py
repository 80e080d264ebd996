"""Redraw Figures 1 to 9, S1 and S3 of Molnár et al. (2013), and test the paper's claims."""

from molnar_2013 import clusters, sex_ratios, shapes, stationary, strategies
from reproduction import reproduce

PARTS = (
    stationary.figure_1,
    clusters.figure_2,
    clusters.figure_3,
    sex_ratios.figure_4,
    sex_ratios.figure_5,
    strategies.figure_6,
    shapes.figure_7,
    strategies.figure_8,
    strategies.figure_9,
    sex_ratios.figure_s1,
    stationary.figure_s3,
    shapes.section_s5,
)

if __name__ == "__main__":
    reproduce("molnar-2013", __doc__, PARTS)
