"""The optimizer, and the penalties that it treats exactly. Start at `optimizer.py`.

The *objective* is the user's function. A *penalty* is a term of it that costs no PDE solve, and the rest is the
*misfit*. Vectors are this rank's rows in tree order, on the device, except where they pass to or from the user.
"""
