// Gives Vite's servers a `/words` endpoint. It is slower for a shorter query, so its answers come out of order.
import { sleep } from 'millrace';
import { defineConfig, type PreviewServer, type ViteDevServer } from 'vite';

const WORDS = 'apple apricot banana blackberry blueberry cherry grape mango papaya peach pear plum'.split(
  ' ',
);

function serveWords({ middlewares }: ViteDevServer | PreviewServer): void {
  middlewares.use('/words', async (request, response) => {
    const query = new URLSearchParams(request.url?.split('?')[1]).get('query')?.toLowerCase() ?? '';
    await sleep(1000 / (1 + query.length));
    response.setHeader('content-type', 'application/json');
    response.end(JSON.stringify(WORDS.filter((word) => word.includes(query))));
  });
}

export default defineConfig({
  plugins: [{ name: 'words', configureServer: serveWords, configurePreviewServer: serveWords }],
});
