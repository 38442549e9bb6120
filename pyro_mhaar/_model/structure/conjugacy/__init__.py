"""Finds the sites whose full conditional is in an exponential family, from the recorded graph alone.

`statistics` rewrites the terms that read a site as a linear function of its sufficient statistics, as in
Hoffman, Johnson and Tran (2018), "Autoconj". `blocks` splits a joint normal into independent blocks.
`conditionals` tries the families in turn, and gives each site's natural parameters as a gradient.
"""
