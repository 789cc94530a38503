"""The bundled blocks, foldered in the order that data flows."""
