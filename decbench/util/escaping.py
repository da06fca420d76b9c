"""Keeping a user's text as text: shortening it, and escaping it for Markdown, LaTeX and Graphviz."""

import re
import unicodedata
from collections.abc import Sequence

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# An underscore inside a word is not emphasis.
_MARKDOWN = re.compile(r"[\\`*{}\[\]#|~$!@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def _pairs(text: str) -> dict[str, str]:
    """Read a table of words, each of which is a character followed by its replacement."""
    return {word[0]: word[1:] for word in text.split()}


# LaTeX has all of these commands without any package.
_LATEX_TEXT = _pairs(
    r"""
    &\& %\% $\$ #\# _\_ {\{ }\} \\textbackslash{} ~\textasciitilde{} ^\textasciicircum{} <\textless{} >\textgreater{}
    |\textbar{} '\textquotesingle{} `\textasciigrave{} "\texttt{\char34} –\textendash{} —\textemdash{} ‐- ‑-
    ‘\textquoteleft{} ’\textquoteright{} “\textquotedblleft{} ”\textquotedblright{} …\ldots{} §\S{} ¶\P{} †\dag{}
    ‡\ddag{} ©\copyright{} ®\textregistered{} ™\texttrademark{} £\pounds{} €\texteuro{} ¥\textyen{} ‰\textperthousand{}
    ¡\textexclamdown{} ¿\textquestiondown{} ß\ss{} æ\ae{} Æ\AE{} ø\o{} Ø\O{} œ\oe{} Œ\OE{} ł\l{} Ł\L{} ı\i{}
    """
)
# At the start of a row, these two would be read as part of the \\ before them.
_LATEX_TEXT |= {"[": "{[}", "*": "{*}"}
_LATEX_MATH = _pairs(
    r"""
    α\alpha β\beta γ\gamma δ\delta ε\varepsilon ϵ\epsilon ζ\zeta η\eta θ\theta ϑ\vartheta ι\iota κ\kappa λ\lambda μ\mu
    ν\nu ξ\xi οo π\pi ϖ\varpi ρ\rho ϱ\varrho σ\sigma ς\varsigma τ\tau υ\upsilon φ\varphi ϕ\phi χ\chi ψ\psi ω\omega
    Α\mathrm{A} Β\mathrm{B} Γ\Gamma Δ\Delta Ε\mathrm{E} Ζ\mathrm{Z} Η\mathrm{H} Θ\Theta Ι\mathrm{I} Κ\mathrm{K}
    Λ\Lambda Μ\mathrm{M} Ν\mathrm{N} Ξ\Xi Ο\mathrm{O} Π\Pi Ρ\mathrm{P} Σ\Sigma Τ\mathrm{T} Υ\Upsilon Φ\Phi Χ\mathrm{X}
    Ψ\Psi Ω\Omega
    −- ±\pm ∓\mp ×\times ÷\div ·\cdot ⋅\cdot ∗\ast ⋆\star ★\star ∘\circ •\bullet °^\circ ′^\prime ″^{\prime\prime}
    ≈\approx ≃\simeq ∼\sim ≅\cong ≡\equiv ≠\neq ≤\leq ≥\geq ⩽\leq ⩾\geq ≪\ll ≫\gg ≺\prec ≻\succ ∝\propto ⊥\perp ⊤\top
    ∞\infty ∂\partial ∇\nabla ∆\Delta ∑\sum ∏\prod ∫\int √\surd ℓ\ell ℏ\hbar ℵ\aleph ⊕\oplus ⊗\otimes ⊙\odot ⋯\cdots
    ∈\in ∉\notin ∋\ni ⊂\subset ⊃\supset ⊆\subseteq ⊇\supseteq ∪\cup ∩\cap ∖\setminus ∅\emptyset
    ∀\forall ∃\exists ¬\neg ∧\wedge ∨\vee ∣\mid ‖\| ∥\parallel ⟨\langle ⟩\rangle ⌊\lfloor ⌋\rfloor ⌈\lceil ⌉\rceil
    →\rightarrow ←\leftarrow ↔\leftrightarrow ↑\uparrow ↓\downarrow ⇒\Rightarrow ⇐\Leftarrow ⇔\Leftrightarrow ↦\mapsto
    """
)
# For each combining accent, the command in text and the command in a formula.
_LATEX_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", None),
    "\u030c": ("v", "check"),
    "\u0323": ("d", None),
    "\u0327": ("c", None),
}
_LATEX_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
_CHARACTER_WITH_ACCENTS = re.compile(".[\u0300-\u036f]*")


def printable(text: str) -> str:
    """Return the text on one line, without control characters."""
    return _UNPRINTABLE.sub(" ", text)


def shorten(text: str, width: int) -> str:
    """Cut the middle out of a long name, since the names of a series mostly differ at one end."""
    text = printable(text)
    if len(text) <= width:
        return text
    tail = (width - 3) // 2
    head = width - 3 - tail
    return f"{text[:head]}...{text[-tail:]}"


def shorten_all(texts: Sequence[str], width: int) -> list[str]:
    """Shorten each name, but less where different names, such as those with other parameters, would look the same."""
    distinct = set(map(printable, texts))
    while len({shorten(text, width) for text in distinct}) < len(distinct):
        width += width // 4
    return [shorten(text, width) for text in texts]


def markdown(text: str) -> str:
    """Escape text so that Markdown shows it as it is."""
    return _MARKDOWN.sub(r"\\\g<0>", printable(text)).translate(_ENTITIES)


def dot(*lines: str) -> str:
    """Return a quoted Graphviz label. Graphviz reads both backslash codes and HTML entities in one."""
    escaped = (printable(line).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for line in lines)
    return '"' + "\\n".join(escaped) + '"'


def latex(text: str) -> str:
    """Escape text so that pdfLaTeX sets it with no package. A character that it lacks becomes its code point."""
    characters = _CHARACTER_WITH_ACCENTS.findall(unicodedata.normalize("NFC", printable(text)))
    escaped = "".join(map(_latex_character, characters))
    # Hyphens in a row would become a dash.
    return re.sub("-(?=-)", "-{}", escaped)


def _latex_character(character: str) -> str:
    """Return the LaTeX for one character, with any combining accents that follow it."""
    if character in _LATEX_TEXT:
        return _LATEX_TEXT[character]
    if character in _LATEX_MATH:
        return f"${_LATEX_MATH[character]}$"
    if character.isascii():
        return character
    if accented := _latex_accented(character):
        return accented
    # Unicode spells out its variants of other characters, such as superscripts, ligatures and the micro sign.
    spelled_out = unicodedata.normalize("NFKC", character)
    if spelled_out != character:
        variant = unicodedata.decomposition(character[0]).partition(" ")[0]
        plain = latex(spelled_out.replace("\N{FRACTION SLASH}", "/"))
        return f"{_LATEX_SCRIPTS[variant]}{{{plain}}}" if variant in _LATEX_SCRIPTS else plain
    return "".join(part if part.isascii() and part.isalnum() else f"(U+{ord(part):04X})" for part in character)


def _latex_accented(character: str) -> str | None:
    """Return the LaTeX for a Latin or Greek letter with accents, or None for any other character."""
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if not (letter.isalpha() and accents and all(accent in _LATEX_ACCENTS for accent in accents)):
        return None
    commands = [_LATEX_ACCENTS[accent] for accent in accents]
    if letter.isascii():
        for in_text, _ in commands:
            letter = f"\\{in_text}{{{letter}}}"
        return letter
    if letter in _LATEX_MATH and all(in_formula for _, in_formula in commands):
        formula = _LATEX_MATH[letter]
        for _, in_formula in commands:
            formula = f"\\{in_formula}{{{formula}}}"
        return f"${formula}$"
    return None
