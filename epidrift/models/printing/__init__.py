"""A model for people to read: as plain text, LaTeX and MathML.

A formula passes through these modules in order:

1. `skeletons` finds the formulas that are the same but for their indices.
2. `indexing` makes one formula of each such family, with indices and sums: S[i] Σ_j C[i,j] I[j].
3. `notation` writes one formula as text or LaTeX. `latex_names` spells the user's names for it.
4. `mathml` turns LaTeX into what a browser shows.

`formulas` drives the first three, for single formulas, transitions and differential equations.
`description` puts those together with a model's values and properties, for `Model.describe`.
"""
