"""No module leads back to itself, not even by a late import or one for types alone."""

import graphlib

import grimp


def test_imports_form_no_circle():
    graph = grimp.build_graph("hybridjax", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # its error names a circle
    assert order.index("hybridjax.simulation.loop.scan") < order.index("hybridjax.simulation.simulate")
