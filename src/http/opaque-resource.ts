import { Code, hasCode, quote } from '../base/status-error.js';
import { chunksOf } from '../cache/blob-chunks.js';
import type { OpaqueEntries } from '../cache/keyed/opaque-entries.js';
import type { Route } from '../cache/route.js';
import type { Exchange } from './exchange.js';
import { HttpError } from './http-error.js';

const GRADLE_TYPE = 'application/vnd.gradle.build-cache-artifact';

/** Any other path: the entries of ccache, sccache and Gradle, with as much of WebDAV as sccache needs. */
export class OpaqueResource {
  constructor(private readonly entries: OpaqueEntries) {}

  async serve(exchange: Exchange, route: Route, name: string): Promise<void> {
    switch (exchange.method) {
      case 'GET':
      case 'HEAD':
        return this.get(exchange, route, name);
      case 'PUT':
        return this.put(exchange, route, name);
      case 'DELETE':
        await this.entries.delete(route, name);
        return exchange.send(200);
      case 'PROPFIND':
        return this.describe(exchange, route, name);
      case 'MKCOL':
        return exchange.send(201);
      default:
        throw HttpError.notAllowed(exchange.method, 'GET, HEAD, PUT, DELETE, PROPFIND, MKCOL');
    }
  }

  private async get(exchange: Exchange, route: Route, name: string): Promise<void> {
    const asked = exchange.ask(route, 'raw');
    const blob = await this.entries.open(route, name).catch((error: unknown) => {
      asked.fail(error);
      throw error;
    });
    if (!blob) {
      asked.end('miss');
      throw new HttpError(404, `nothing is cached as ${quote(name)}`);
    }
    try {
      if (exchange.method === 'GET')
        return await exchange.stream(blob.digest.sizeBytes, asked.sending(chunksOf(blob)));
      asked.end('hit');
      exchange.sendSize(blob.digest.sizeBytes);
    } finally {
      blob.close();
    }
  }

  private async put(exchange: Exchange, route: Route, name: string): Promise<void> {
    if (name === '') throw new HttpError(400, 'an entry needs a name');
    const asked = exchange.ask(route, 'raw');
    try {
      asked.end('ok', await this.entries.put(route, name, exchange.body().chunks));
    } catch (error) {
      asked.fail(error);
      // After any other status, Gradle stops using the cache for the rest of its build.
      const isGradle = exchange.request.headers['content-type']?.startsWith(GRADLE_TYPE);
      throw isGradle && hasCode(error, Code.RESOURCE_EXHAUSTED) ? new HttpError(413, error.message) : error;
    }
    exchange.send(200);
  }

  /** Names are flat, so every folder exists, and lists nothing. sccache stores nothing without a date. */
  private async describe(exchange: Exchange, route: Route, name: string): Promise<void> {
    const blob = await this.entries.open(route, name);
    blob?.close();
    const href = `/${name.split('/').map(encodeURIComponent).join('/')}${blob || !name ? '' : '/'}`;
    const xml = [
      '<?xml version="1.0" encoding="utf-8"?>',
      `<D:multistatus xmlns:D="DAV:"><D:response><D:href>${href}</D:href><D:propstat><D:prop>`,
      blob
        ? `<D:resourcetype/><D:getcontentlength>${blob.digest.sizeBytes}</D:getcontentlength>`
        : '<D:resourcetype><D:collection/></D:resourcetype>',
      `<D:getlastmodified>${new Date(0).toUTCString()}</D:getlastmodified>`,
      '</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response></D:multistatus>',
    ];
    exchange.send(207, xml.join('\n'), { 'content-type': 'application/xml; charset=utf-8' });
  }
}
