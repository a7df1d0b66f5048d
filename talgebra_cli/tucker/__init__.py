"""The Tucker decomposition of ordinary arrays: the one algorithm behind every method.

Start with `hosvd`, which has HOSVD, and `hooi`. Both work on a `slices.Slice`, and ask
`eigenspaces` for one mode's singular vectors. The other modules are the linear algebra under those.

An array's *energy* is its squared Frobenius norm. A *factor* is a (mode size, rank) matrix with
orthonormal columns, and factors are kept in a dict by mode. A mode without one is not truncated.
"""
