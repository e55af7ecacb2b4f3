// The compiler is set to skip errors inside declaration files, so a client whose types failed to load would be
// `any`, and every recipe would compile. Each test here adds one mistake to a recipe, and expects a type error.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import { CLIENTS, compile, recipeFor } from './recipes.js';

const MISTAKES = {
  amqplib: ['channel.ack(message)', 'channel.ack(message.fields.deliveryTag)', /'number' is not assignable/],
  '@aws-sdk/client-sqs': ['WaitTimeSeconds: 20', "WaitTimeSeconds: '20'", /'string' is not assignable/],
  kafkajs: ['resolveOffset(record.offset)', 'resolveOffset(+record.offset)', /'number' is not assignable/],
  '@platformatic/kafka': ['offset + 1n', 'offset + 1', /cannot be applied to types 'bigint'/],
};

for (const client of CLIENTS) {
  void it(`checks the recipe for ${client} against that client's types`, () => {
    const [right, wrong, error] = MISTAKES[client];
    assert.throws(() => compile(recipeFor(client).replace(right, wrong)), error);
  });
}
