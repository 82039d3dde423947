"""A `.ppl` text rewritten as the decorated function that its author would have written."""

import ast
import re
import textwrap

import numpy as np

import ppl
from tests import reference

NAMES = {
    **reference.FUNCTIONS,
    **{name: getattr(ppl, name) for name in reference.DISTRIBUTIONS},
    "ppl": ppl,
    "np": np,
    "logpdf": ppl.logpdf,
    "logsumexp": ppl.logsumexp,
    "softmax": ppl.softmax,
}


class _Rewriter(ast.NodeTransformer):
    def __init__(self, data):
        self.data, self.arrays, self.local = data, set(), False

    def parsed(self, template, *parts):
        return ast.parse(template.format(*[ast.unparse(self.visit(part)) for part in parts])).body[0]

    def visit_IfExp(self, node):
        return self.parsed("np.where({}, {}, {})", node.test, node.body, node.orelse).value

    def visit_BoolOp(self, node):
        return self.parsed(f"(1 * np.logical_{type(node.op).__name__.lower()}({{}}, {{}}))", *node.values).value

    def visit_UnaryOp(self, node):
        negated = isinstance(node.op, ast.Not)
        return self.parsed("(1 * np.logical_not({}))", node.operand).value if negated else self.generic_visit(node)

    def visit_Compare(self, node):
        values = [self.visit(value) for value in (node.left, *node.comparators)]
        pairs = [ast.Compare(a, [op], [b]) for a, op, b in zip(values, node.ops, values[1:], strict=False)]
        return ast.parse("1 * " + " * ".join(f"({ast.unparse(pair)})" for pair in pairs)).body[0].value

    def visit_List(self, node):
        listed = ast.unparse(self.generic_visit(node))
        return node if re.match(r"\[[A-Z]\w\w+\(", listed) else ast.parse(f"np.stack({listed})").body[0].value

    visit_ListComp = visit_List

    def visit_Call(self, node):
        if ast.unparse(node.func) == "concatenate":
            node.args[0] = ast.Tuple(node.args[0].elts)
        return self.generic_visit(node)

    def visit_Subscript(self, node):
        """NumPy's own arrays cannot take a latent as an index."""
        self.generic_visit(node)
        if not isinstance(node.value, ast.Name):
            node.value = ast.Call(ast.parse("ppl.asarray").body[0].value, [node.value], [])
        return node

    def visit_FunctionDef(self, node):
        outer, self.local = self.local, True
        self.generic_visit(node)
        self.local = outer
        return node

    def visit_For(self, node):
        node.iter.func = ast.parse("ppl.range").body[0].value
        return self.visit_FunctionDef(node)

    def visit_If(self, node):
        test = ast.unparse(self.visit(node.test))
        sides = [(test, node.body), (f"np.logical_not({test})", node.orelse)]
        blocks = [(ast.parse(f"with ppl.when({c}): pass").body[0], body) for c, body in sides if body]
        for block, body in blocks:
            block.body = self.visit(ast.Module(body, [])).body
        return [block for block, _ in blocks]

    def visit_AugAssign(self, node):
        target = ast.unparse(node.target)
        name = target.partition("[")[0]
        if name in self.data:
            return self.parsed("ppl.observe({}, {})", node.target, node.value)
        if name == target:
            return self.parsed(f"{name} = ppl.sample('{name}', {{}})", node.value)
        self.arrays.add(name)
        return self.parsed("ppl.sample({}, {})", node.target, node.value)

    def visit_Assign(self, node):
        target = ast.unparse(node.targets[0])
        if "[" in target:
            self.arrays.add(target.partition("[")[0])
        elif not self.local:
            return self.parsed(f"{target} = ppl.deterministic('{target}', {{}})", node.value)
        return self.generic_visit(node)


def as_python(text, shapes):
    """`shapes` gives the shape of each array that is defined element by element."""
    text = re.sub(r"#.*", "", textwrap.dedent(text))
    declared = re.findall(r"^data (\w+): \w+(?:\[(.*?)\])?", text, flags=re.M)
    text = re.sub(r"^data .*$", "", text, flags=re.M).replace(" ~ ", " |= ")
    rewriter = _Rewriter([name for name, _ in declared])
    body = ast.unparse(
        rewriter.visit(ast.parse(re.sub(r"^( *)(factor|require) (.+)$", r"\1ppl.\2(\3)", text, flags=re.M)))
    )
    lines = [
        f"{size} = {name}.shape[{axis}]"
        for name, sizes in declared
        for axis, size in enumerate(sizes.split(", "))
        if size.isidentifier()
    ]
    lines += [f"{name} = ppl.array('{name}', {shapes[name]})" for name in sorted(rewriter.arrays)]
    source = f"def model({', '.join(rewriter.data)}):\n" + textwrap.indent("\n".join([*lines, body]), "    ")
    exec(source, names := dict(NAMES))
    return ppl.model(names["model"])
