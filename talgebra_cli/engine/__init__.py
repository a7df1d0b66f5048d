"""The paper's methods, from arrays to approximations.

Start with `thosvd`, which reads as the algorithm. `solve` puts nodata, normalization and goals
around it. The paper is Liao et al., arXiv 2202.00450.
"""
