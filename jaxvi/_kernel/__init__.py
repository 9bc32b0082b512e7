"""Writes one instance's program as one function, for a GPU's kernel or for a file of C.

`graph` reads the jaxpr, `rules`, `elements` and `restated` say what each primitive does, `emitter`
writes the text, and `launch` runs it. Without this folder all else works.
"""
