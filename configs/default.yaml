version: 1
preset: imprasso
