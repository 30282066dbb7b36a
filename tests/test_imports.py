import graphlib

import grimp


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph("monitor", cache_dir=None)
    # The package only lends its name to the API, which it loads on demand. Modules import it for
    # `__version__` alone.
    graph.remove_import(importer="monitor", imported="monitor.api")
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert "monitor.fitting.model" in imports["monitor.fitting.windows"]
    graphlib.TopologicalSorter(imports).prepare()  # A CycleError names the circle.
