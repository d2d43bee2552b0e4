/** The routes that manage groups. docs/admin.md lists them. */
import { CallError, messageOf } from '../../base/errors.js';
import type { HttpRequest, HttpResponse } from '../../base/network.js';
import { type Layer, layerOf } from '../../base/properties.js';
import { listOf, quote } from '../../base/text.js';
import type { Backend, MemberOptions } from '../backend.js';
import { bad } from '../check.js';
import { objectOf, parametersOf } from './input.js';
import { json } from './output.js';
import { type Exchange, route, type Route, withView } from './route.js';
import { VIEW_HEADER } from './wire.js';

type Fields = Record<string, unknown>;

function fieldsOf(request: HttpRequest, ...known: string[]): Fields {
  const fields = objectOf(request);
  const unknown = Object.keys(fields).find((name) => !known.includes(name));
  if (unknown === undefined) return fields;
  throw bad(`${quote(unknown)} is not a field of this route's body. There are: ${listOf(known)}.`);
}

function optionalText(fields: Fields, name: string): string | undefined {
  const value = fields[name] ?? undefined;
  if (value === undefined || (typeof value === 'string' && value !== '')) return value;
  throw bad(`The body's "${name}" must be a string that is not empty.`);
}

function text(fields: Fields, name: string, example: string): string {
  const value = optionalText(fields, name);
  if (value === undefined) throw bad(`The body needs "${name}", as in {"${name}": "${example}"}.`);
  return value;
}

function propertiesIn({ properties }: Fields): Layer {
  try {
    return layerOf(properties ?? undefined, 'properties.');
  } catch (error) {
    throw bad(messageOf(error));
  }
}

function memberOptionsOf(request: HttpRequest): MemberOptions {
  return { donor: optionalText(fieldsOf(request, 'donor'), 'donor') };
}

function refuseStale({ backend, request, names: [group = ''] }: Exchange): void {
  const [known, view] = [request.headers[VIEW_HEADER], backend.viewOf(group)];
  if (known === undefined || view === undefined || known === view) return;
  throw new CallError(
    'conflict',
    `${group} is in view ${view}, not ${quote(known)}, so nothing was changed. Look at its status again.`,
  );
}

function afresh(backend: Backend, respond: () => HttpResponse): HttpResponse | Promise<HttpResponse> {
  return backend.refresh ? backend.refresh().then(respond) : respond();
}

export function adminRoutes(): Route[] {
  /** For each group with changes under way: resolves once all of them have ended. */
  const underWay = new Map<string, Promise<unknown>>();

  /** A change that names a view is judged after those before it, or two that name the same could both be made. */
  const change = (method: string, path: string, make: (exchange: Exchange) => Promise<unknown>): Route =>
    route(method, `/admin/groups/*${path}`, (exchange) => {
      const [group = ''] = exchange.names;
      const earlier = underWay.get(group);
      const making = (async () => {
        if (VIEW_HEADER in exchange.request.headers)
          await Promise.resolve(earlier).then(() => exchange.backend.refresh?.());
        refuseStale(exchange);
        return json(await make(exchange));
      })();
      const all: Promise<unknown> = Promise.allSettled([earlier, making]).then(
        () => underWay.get(group) === all && underWay.delete(group),
      );
      underWay.set(group, all);
      return making;
    });

  return [
    route('GET', '/admin/status', ({ backend }) => afresh(backend, () => json(backend.status()))),
    route('GET', '/admin/overview', ({ backend, request }) => {
      const group = parametersOf(request.url, ['group']).get('group') ?? undefined;
      return afresh(backend, () => json(backend.overview(group)));
    }),
    route('GET', '/admin/groups/*/inspection', async ({ backend, names: [group = ''] }) =>
      json(await backend.inspect(group)),
    ),
    route('POST', '/admin/export', async ({ backend, request }) => {
      const folder = text(fieldsOf(request, 'folder'), 'folder', '/srv/backups/monday');
      if (backend.exportTo) return json({ exported: await backend.exportTo(folder) });
      throw new CallError(
        'conflict',
        'This node is in no cluster. Back its data folder up with `lockstep backup`.',
      );
    }),
    route('POST', '/admin/groups', async ({ backend, request }) => {
      const fields = fieldsOf(request, 'file', 'name', 'properties');
      const created = await backend.createGroup(text(fields, 'file', '/srv/bank.ts'), {
        name: optionalText(fields, 'name'),
        properties: propertiesIn(fields),
      });
      return withView(json({ created }), backend, created);
    }),
    change('DELETE', '', async ({ backend, names: [group = ''] }) => {
      await backend.deleteGroup(group);
      return { deleted: group };
    }),
    route('GET', '/admin/groups/*/properties', ({ backend, names: [group = ''] }) =>
      afresh(backend, () => json(backend.properties(group))),
    ),
    change('PATCH', '/properties', ({ backend, request, names: [group = ''] }) =>
      backend.configure(group, objectOf(request)),
    ),
    change('POST', '/members', async ({ backend, request, names: [group = ''] }) => ({
      added: await backend.addMember(group, memberOptionsOf(request)),
    })),
    change('DELETE', '/members/*', async ({ backend, names: [group = '', member = ''] }) => {
      await backend.removeMember(group, member);
      return { removed: member };
    }),
    change('POST', '/members/*/migrate', async ({ backend, request, names: [group = '', member = ''] }) => ({
      added: await backend.migrateMember(group, member, memberOptionsOf(request)),
      removed: member,
    })),
    change('PUT', '/primary', async ({ backend, request, names: [group = ''] }) => {
      const primary = text(fieldsOf(request, 'member'), 'member', 'r2');
      await backend.setPrimary(group, primary);
      return { primary };
    }),
    change('POST', '/upgrade', ({ backend, request, names: [group = ''] }) =>
      backend.upgrade(group, text(fieldsOf(request, 'file'), 'file', '/srv/bank.ts')),
    ),
    route('POST', '/admin/groups/*/checkpoint', async ({ backend, names: [group = ''] }) =>
      json({ checkpoint: await backend.checkpoint(group) }),
    ),
    // It waits for no other change, which may be stuck on this very member.
    route('POST', '/admin/groups/*/members/*/kill', (exchange) =>
      afresh(exchange.backend, () => {
        const [group = '', member = ''] = exchange.names;
        refuseStale(exchange);
        exchange.backend.kill(group, member);
        return json({ killed: member });
      }),
    ),
  ];
}
