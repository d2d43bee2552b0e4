/** Requests and notices between the nodes. Those that a node sends to itself are handed over at once. */
import type { Cancel } from '../base/environment.js';
import { Mesh, type MeshEvents, type MeshOptions } from './mesh.js';
import { type Condition, laneOf, type Message, type Notice, type Requests, type Topic } from './messages.js';

export type Handlers = {
  readonly [Of in Topic]: (
    body: Requests[Of][0],
    answer: (body: Requests[Of][1]) => void,
    from: string,
  ) => Cancel | undefined;
};

export interface PeersEvents extends Omit<MeshEvents<Message>, 'message' | 'laneOf'> {
  readonly handlers: Handlers;
  notice(from: string, notice: Notice): void;
  /** Some node's condition has. */
  changed(): void;
}

/** It lasts for as long as the other node is up. */
interface Conversation {
  condition: Condition;
  readonly asked: Map<number, (body: unknown) => void>;
  readonly answering: Map<number, Cancel | undefined>;
}

type Handler = (body: unknown, answer: (body: unknown) => void, from: string) => Cancel | undefined;

export class Peers {
  readonly run: string;
  readonly mesh: Mesh<Message>;
  #condition: Condition = 'joining';
  #ids = 0;
  readonly #conversations = new Map<string, Conversation>();

  constructor(
    options: MeshOptions,
    private readonly events: PeersEvents,
  ) {
    this.run = options.run;
    this.mesh = new Mesh(options, {
      ...events,
      laneOf,
      message: (from, message) => this.#take(from, message),
      up: (run) => {
        this.#conversations.set(run, { condition: 'joining', asked: new Map(), answering: new Map() });
        this.mesh.send(run, { kind: 'condition', condition: this.#condition });
        events.up(run);
      },
      lost: (run) => {
        const conversation = this.#conversations.get(run);
        this.#conversations.delete(run);
        events.lost(run);
        for (const cancel of conversation?.answering.values() ?? []) cancel?.();
        for (const onAnswer of conversation?.asked.values() ?? []) onAnswer(undefined);
      },
    });
  }

  get condition(): Condition {
    return this.#condition;
  }

  set condition(condition: Condition) {
    if (condition === this.#condition) return;
    this.#condition = condition;
    this.mesh.broadcast({ kind: 'condition', condition });
    this.events.changed();
  }

  /** The others that are up. */
  get runs(): string[] {
    return [...this.#conversations.keys()];
  }

  /** Undefined unless it is this node, or up. */
  conditionOf(run: string): Condition | undefined {
    return run === this.run ? this.#condition : this.#conversations.get(run)?.condition;
  }

  tell(run: string, notice: Notice): void {
    if (run === this.run) this.events.notice(run, notice);
    else this.mesh.send(run, notice);
  }

  /** This node too. */
  tellAll(notice: Notice): void {
    this.mesh.broadcast(notice);
    this.events.notice(this.run, notice);
  }

  /** The answer is undefined if that node is not up, or is lost first. It may come before this returns. */
  ask<Of extends Topic>(
    run: string,
    topic: Of,
    body: Requests[Of][0],
    onAnswer: (body: Requests[Of][1] | undefined) => void,
  ): Cancel | undefined {
    if (run === this.run) return this.events.handlers[topic](body, onAnswer, run);
    const asked = this.#conversations.get(run)?.asked;
    if (asked === undefined) {
      onAnswer(undefined);
      return undefined;
    }
    const id = ++this.#ids;
    asked.set(id, onAnswer as (body: unknown) => void);
    this.mesh.send(run, { kind: 'ask', id, topic, body });
    return () => {
      if (asked.delete(id)) this.mesh.send(run, { kind: 'cancel', id });
    };
  }

  request<Of extends Topic>(
    run: string,
    topic: Of,
    body: Requests[Of][0],
  ): Promise<Requests[Of][1] | undefined> {
    return new Promise((resolve) => this.ask(run, topic, body, resolve));
  }

  /** Those who wait for an answer get none. */
  close(): Promise<void> {
    const closing = this.mesh.close();
    const conversations = [...this.#conversations.values()];
    this.#conversations.clear();
    for (const { asked } of conversations) for (const onAnswer of asked.values()) onAnswer(undefined);
    return closing;
  }

  #take(from: string, message: Message): void {
    const conversation = this.#conversations.get(from);
    if (conversation === undefined) return;
    const { asked, answering } = conversation;
    switch (message.kind) {
      case 'condition':
        conversation.condition = message.condition;
        return this.events.changed();
      case 'ask': {
        const { id } = message;
        const answer = (body: unknown): void => {
          if (answering.delete(id) && this.#conversations.get(from) === conversation)
            this.mesh.send(from, { kind: 'answer', id, body });
        };
        answering.set(id, undefined);
        const cancel = (this.events.handlers[message.topic] as Handler)(message.body, answer, from);
        if (answering.has(id)) answering.set(id, cancel);
        return;
      }
      case 'answer': {
        const onAnswer = asked.get(message.id);
        asked.delete(message.id);
        return onAnswer?.(message.body);
      }
      case 'cancel':
        answering.get(message.id)?.();
        answering.delete(message.id);
        return;
      default:
        this.events.notice(from, message);
    }
  }
}
