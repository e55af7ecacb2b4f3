// A NestJS application with one kind of ref as a provider. Nest calls every lifecycle hook that a provider seems to
// have, and a ref seems to have every method.
import 'reflect-metadata';
import { Worker } from 'node:worker_threads';
import { Inject, Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { actor, ActorMap, controlOf, supervise } from 'millrace';
import { threadActor, threadPool } from 'millrace/threads';
import { Greeter } from './greeter.js';

const spawn = () => new Worker(new URL('worker.js', import.meta.url));
const greeters = new ActorMap(() => new Greeter());
const FACTORIES = {
  actor: () => actor(new Greeter()),
  supervise: () => supervise(() => new Greeter()),
  ActorMap: () => greeters.get('key'),
  threadActor: () => threadActor(spawn),
  threadPool: () => threadPool(spawn, { threads: 2 }),
};
const kind = process.argv[2];

class Service {
  constructor(greeter) {
    this.greeter = greeter;
  }

  welcome(name) {
    return this.greeter.greet(name);
  }
}
// The decorators are called as functions, so that this file needs no compiler.
Inject('greeter')(Service, undefined, 0);
Injectable()(Service);

class AppModule {}
Module({ providers: [{ provide: 'greeter', useFactory: FACTORIES[kind] }, Service] })(AppModule);

const app = await NestFactory.createApplicationContext(AppModule, { logger: false, abortOnError: false });
const ref = app.get('greeter');
console.log(await app.get(Service).welcome('Nest'));
await app.close();
await (kind === 'ActorMap' ? greeters : controlOf(ref)).stop();
console.log('closed');
