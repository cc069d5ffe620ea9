from ksfem import runtime

runtime.prepare_on_import()
