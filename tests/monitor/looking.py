"""Scripts that look at a page in the browser, and list what a reader could not make out."""

FAINT_TEXT = """() => {
  const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const luminance = (colours) => {
    for (const colour of colours) {
      canvas.fillStyle = colour;
      canvas.fillRect(0, 0, 1, 1);
    }
    const [r, g, b] = [...canvas.getImageData(0, 0, 1, 1).data].map((level) =>
      level <= 10 ? level / 255 / 12.92 : ((level / 255 + 0.055) / 1.055) ** 2.4);
    return 0.2126 * r + 0.7152 * g + 0.0722 * b;
  };
  const behind = (it) =>
    it ? [...behind(it.parentElement), getComputedStyle(it).backgroundColor] : [];
  const hasText = (it) => [...it.childNodes].some((n) => n instanceof Text && n.data.trim());
  return [...document.querySelectorAll("body :not(.chart *, .cut, .cut *)")]
    .filter((it) => hasText(it) && it.checkVisibility())
    .filter((it) => {
      const both = [behind(it), [...behind(it), getComputedStyle(it).color]].map(luminance);
      return (Math.max(...both) + 0.05) / (Math.min(...both) + 0.05) < 4.5;
    })
    .map((it) => it.outerHTML);
}"""
"""The text whose contrast with its background is under 4.5 to 1, the least that WCAG allows."""

CUT_FIGURES = """() => [...document.querySelectorAll(".scroll td:not(.text)")]
  .filter((cell) => cell.innerText && getComputedStyle(cell).color !== "rgba(0, 0, 0, 0)")
  .filter((cell) => {
    const text = document.createRange();
    text.selectNodeContents(cell);
    const [own, name, frame] = [text, cell.parentElement.cells[0], cell.closest(".scroll")]
      .map((it) => it.getBoundingClientRect());
    return own.left < name.right || own.right > frame.right;
  })
  .map((cell) => cell.innerText)"""
"""The figures that are drawn, though the edge of their table or its column of names covers them."""
