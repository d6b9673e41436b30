"""Wraps a vector function of the C library so that a repeated call is not computed again.

Neighbouring points of a stencil differ in a few variables, so most calls repeat the last one.
"""

SLOTS = 3  # vectors that one call keeps: its result and up to two arguments


def remembering(name: str, width: int, arity: int) -> str:
    """LLVM assembly for `remembering_<name>(slots, *arguments)`.

    The slots start as NaN, which is a true record of any function. Arguments are compared as bits,
    since 0 and -0 may give different results.
    """
    kind, bits, flags = (f"<{width} x {entry}>" for entry in ("double", "i64", "i1"))
    arguments = ", ".join(f"{kind} %a{k}" for k in range(arity))
    compare, keep = [f"%differ0 = xor {bits} zeroinitializer, zeroinitializer"], []
    for k in range(arity):
        compare += [
            f"%slot{k} = getelementptr {kind}, {kind}* %result, i64 {k + 1}",
            f"%last{k} = load {kind}, {kind}* %slot{k}, align 8",
            f"%old{k} = bitcast {kind} %last{k} to {bits}",
            f"%new{k} = bitcast {kind} %a{k} to {bits}",
            f"%change{k} = xor {bits} %old{k}, %new{k}",
            f"%differ{k + 1} = or {bits} %differ{k}, %change{k}",
        ]
        keep.append(f"store {kind} %a{k}, {kind}* %slot{k}, align 8")
    return "\n".join(
        [
            f"declare {kind} @kalmanac_{name}({', '.join([kind] * arity)}) nounwind",
            f"define internal {kind} @remembering_{name}(double* %slots, {arguments}) noinline {{",
            f"%result = bitcast double* %slots to {kind}*",
            *compare,
            f"%moved = icmp ne {bits} %differ{arity}, zeroinitializer",
            f"%mask = bitcast {flags} %moved to i{width}",
            f"%same = icmp eq i{width} %mask, 0",
            "br i1 %same, label %recall, label %compute",
            "recall:",
            f"%known = load {kind}, {kind}* %result, align 8",
            f"ret {kind} %known",
            "compute:",
            *keep,
            f"%found = call {kind} @kalmanac_{name}({arguments})",
            f"store {kind} %found, {kind}* %result, align 8",
            f"ret {kind} %found",
            "}",
        ]
    )
