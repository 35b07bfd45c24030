"""What the applications share. `problem` says what an application provides, and `inversion` is the driver that solves it.

| Job | Modules |
|---|---|
| Modelling | `spaces`, `regularizers`, `mfem_support`, and `transient` for equations in time |
| Solving | `inversion`, `rivals`, `distribute` |
| The command's jobs | `comparison` for an inversion, `curves` for ``--study``, `uncertainty` for ``--uncertainty`` |
| Input and output | `arguments`, `options_files`, `text_files`, `results`, `plots` |
"""
