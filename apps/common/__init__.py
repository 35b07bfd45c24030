"""What the applications share. `problem` says what an application provides, and `inversion` solves it.

| Job | Modules |
|---|---|
| Modelling | `spaces`, `regularizers`, `mfem_support`, and `transient` for equations in time |
| Solving | `inversion`, `newton`, `rivals`, `distribute` |
| The command's jobs | `comparison` for an inversion, `curves` for ``--study``, `uncertainty` for ``--uncertainty`` |
| Input and output | `arguments`, `options_files`, `text_files`, `results`, `plots` |
"""
