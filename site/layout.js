// Adds the markup that style.css needs to fit tables, pictures and diagrams on a phone.

/**
 * A text block up to this wide is shrunk to fit the screen. A wider one would be too small to read, so it
 * scrolls.
 */
const MOST_COLUMNS = 78;

export function fitWideContent({ renderer: { rules } }) {
  rules.table_open = () => '<div class="table"><table>';
  rules.table_close = () => '</table></div>';

  const renderImage = rules.image;
  rules.image = (...args) => `<span class="picture">${renderImage(...args)}</span>`;

  const renderFence = rules.fence;
  rules.fence = (tokens, at, ...rest) => {
    const html = renderFence(tokens, at, ...rest);
    const { info, content } = tokens[at];
    const columns = Math.max(...content.split('\n').map((line) => line.length));
    if (info !== 'text' || columns > MOST_COLUMNS) return html;
    return `<div class="diagram" style="--columns: ${columns}">${html}</div>`;
  };
}
