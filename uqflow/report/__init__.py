"""Presents results to people.

In: a `Result`, a comparison or a validation. Out: a table for the terminal (`terminal`) and one
self-contained HTML page (`html`). Each method's module supplies its sections, built from `figures`;
`quoting` rounds the numbers and `budget` lays out the budgets.
"""
