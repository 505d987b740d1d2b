import { Catalogue } from '../schema/catalogue';
import { tableNameOf } from '../session/model-tables';
import type { Session } from '../session/session';
import type { TableName } from '../sql/statements';

/** One database's catalogue, read again only when its schema has changed. */
export class CatalogueCache {
  /** The app switches roles, so the rights in the catalogue may not be those of a statement. */
  roleMayDiffer = false;
  private catalogue: Catalogue | undefined;
  private verified = false;
  private changes = 0;
  /** MySQL databases besides the current one that are in use. Other dialects read every schema. */
  private readonly schemas = new Set<string>();
  private readonly models = new WeakSet<object>();

  /** The catalogue, if there is no reason to doubt it. */
  get current(): Catalogue | undefined {
    return this.verified ? this.catalogue : undefined;
  }

  /** The catalogue, with no query unless there is reason to doubt it. */
  get(session: Session): Catalogue | Promise<Catalogue> {
    return this.current ?? this.fresh(session);
  }

  /** The catalogue, after asking the database whether anyone has changed the schema. */
  async fresh(session: Session): Promise<Catalogue> {
    const { dialect } = session;
    if (dialect.catalogue.referringSchemas) this.includeModels(session);
    const changes = this.changes;
    const version = await dialect.catalogue.schemaVersion(session);
    let catalogue = this.catalogue;
    if (catalogue?.version !== version) {
      const { tables, defaultSchema, searchPath, isProvisional } = await dialect.catalogue.readTables(
        session,
        [...this.schemas],
      );
      catalogue = new Catalogue(tables, defaultSchema, isProvisional ? `${version}?` : version, searchPath);
    }
    if (changes === this.changes) [this.catalogue, this.verified] = [catalogue, true];
    return catalogue;
  }

  private includeModels({ db, dialect }: Session): void {
    for (const model of Object.values(db.models)) {
      if (!this.models.has(model)) this.include(tableNameOf(dialect, model));
      this.models.add(model);
    }
  }

  /** As {@link fresh}, with every table that refers to these, wherever it is. For emptying tables. */
  async complete(session: Session): Promise<Catalogue> {
    for (const schema of (await session.dialect.catalogue.referringSchemas?.(session)) ?? [])
      this.include({ schema, name: '' });
    return this.fresh(session);
  }

  /** Makes sure that the next read covers this table's schema. */
  include({ schema }: TableName): void {
    if (schema === undefined || this.schemas.has(schema)) return;
    this.schemas.add(schema);
    if (schema !== this.catalogue?.defaultSchema) this.invalidate();
  }

  doubt(): void {
    this.verified = false;
  }

  invalidate(): void {
    this.catalogue = undefined;
    this.changes++;
  }
}
