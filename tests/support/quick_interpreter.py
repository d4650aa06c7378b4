"""Takes work out of Triton's interpreter that changes no result, and most of its time."""

import dataclasses

import triton.language as tl
from triton.runtime import interpreter


def _remembered(function, key):
    known = {}

    def look_up(*arguments):
        if (name := key(*arguments)) not in known:
            known[name] = function(*arguments)
        return known[name]

    return look_up


def _remember_types():
    """Each operation builds the same few types again, and checks their shapes."""

    def fields_of(kind):
        initialise = kind.__init__

        def fields(*arguments):
            initialise(blank := object.__new__(kind), *arguments)
            return vars(blank)

        return fields

    block = _remembered(fields_of(tl.block_type), lambda element, shape: (element.name, *shape))
    tensor = _remembered(fields_of(tl.tensor), lambda handle, type: type.name)
    tl.block_type.__init__ = lambda self, element, shape: vars(self).update(block(element, shape))
    tl.tensor.__init__ = lambda self, handle, type: vars(self).update(tensor(None, type), handle=handle)
    interpreter._get_np_dtype = _remembered(interpreter._get_np_dtype, lambda dtype: dtype.name)


def install():
    _remember_types()

    # It computes each integer operation again in 64 bits, for an assertion that only debug mode makes.
    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=builder.options.debug)

    # Each call of a device function patches the whole language again. Once a launch is enough for each module.
    patched, patch, launch = {}, interpreter._patch_lang, interpreter.GridExecutor.__call__

    def patch_once(function):
        if function.__module__ not in patched:
            patched[function.__module__] = patch(function)
        return patched[function.__module__]

    def launch_afresh(self, *arguments, **keywords):
        patched.clear()
        return launch(self, *arguments, **keywords)

    interpreter._patch_lang = patch_once
    interpreter.GridExecutor.__call__ = launch_afresh
