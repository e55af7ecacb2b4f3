// Takes the client in client.ts through a busy day, and never breaks a limit of its server.
import { outcome } from 'millrace';
import { connect } from './client.js';
import { startServer } from './server.js';

await using server = await startServer();
await using client = connect(server.url, (line) => console.log(`  ${line}`));

async function step(title: string, action: () => Promise<string>) {
  console.log(title);
  const before = server.seen.requests;
  console.log(`  ${await action()}; requests: ${server.seen.requests - before}`);
}

const times = <T>(count: number, call: (index: number) => Promise<T>) =>
  Promise.all(Array.from({ length: count }, (_, index) => call(index)));

await step('Unused tokens are refunded', async () => {
  const answer = await client.complete('mill race');
  return `"${answer}" leaves ${client.tokensLeft()} tokens`;
});

await step('Small calls are batched, and equal ones shared', async () => {
  const vectors = await times(300, (index) => client.embed(`the text number ${index % 200}`));
  return `${vectors.length} vectors`;
});

await step('Equal prompts share one call', async () => {
  const answers = await times(10, (index) => client.complete(`question ${index % 5}`));
  return `${answers.length} answers, ${new Set(answers).size} different`;
});

await step('Retry-After is obeyed in both its forms', async () => {
  server.expect('busy for a second', 'busy until a date');
  return `"${await client.complete('patience have')}"`;
});

await step('An outage opens the breaker', async () => {
  server.expect('outage', 'outage', 'outage');
  return `"${await client.complete('again up')}"`;
});

await step('An abort stops a stream', async () => {
  const controller = new AbortController();
  const reader = (await client.stream('once upon a time …', { signal: controller.signal })).getReader();
  const cut = server.streamCut();
  await reader.read();
  controller.abort();
  const [{ status }] = await Promise.all([outcome(reader.closed), cut]);
  return `the stream was ${status}`;
});

const { overLimit, tooSoon, streamsCut } = server.seen;
console.log(
  `The server saw ${overLimit} over its limits, ${tooSoon} before its Retry-After, and ${streamsCut} cut stream.`,
);
