// The server can be reached, but does not confirm an acknowledgement.
import { pipeline, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { range, throws, track, useFakeTime } from '../support/async.js';
import { type FakeMessage, named } from './fake-consumer.js';
import { advance, nothing, open } from './setup.js';

useFakeTime();

describe('an acknowledgement that the server never answers, as after a reset of the consumer', () => {
  function neverAnswerFirst(message: FakeMessage) {
    if (message.id === 0)
      message.ackAck = ({ timeout }) => sleep(timeout).then(throws(named('TimeoutError')));
  }

  it('holds up the later messages for only a few seconds', async () => {
    const { server, source } = open(range(500), { prefetch: 8 });
    void pipeline(source).forEach(neverAnswerFirst);
    await advance(5000);
    expect([server.deliveries.size, server.pending.size]).toEqual([500, 0]);
  });

  it('does not fail a run that is ending', async () => {
    const { stop, source } = open([0]);
    const run = track(pipeline(source).forEach(neverAnswerFirst));
    await advance(0);
    stop.abort();
    await advance(5000);
    expect([run.status, vi.getTimerCount()]).toEqual(['resolved', 0]);
  });
});

describe('an acknowledgement that gets "no responders"', () => {
  const noResponders = named('RequestError');
  const refuse = (message: FakeMessage) => vi.spyOn(message, 'ackAck').mockRejectedValue(noResponders);

  it('fails the run after 30 seconds, if the server answers other requests', async () => {
    const { source } = open([0]);
    const run = track(pipeline(source).forEach(refuse));
    await advance(29_000);
    expect(run.status).toBe('pending');
    await advance(3000);
    expect(run.error).toMatchObject({ code: 'ERR_UNCONFIRMED', cause: noResponders });
  });

  it('is sent again for as long as other requests fail too', async () => {
    const { server, source } = open([0]);
    let restore = nothing;
    const run = track(
      pipeline(source).forEach((message) => {
        const spy = refuse(message);
        restore = () => spy.mockRestore();
      }),
    );
    await advance(1000);
    server.state = 'down';
    await advance(120_000);
    server.reconnect();
    restore();
    await advance(1000);
    expect([run.status, server.acks()]).toEqual(['pending', ['ack 0']]);
  });
});
