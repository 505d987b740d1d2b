import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { defineFactory, loadFixtures, saveAll } from '../../src';
import {
  failureOf,
  isMariadb,
  isMysql,
  isPostgres,
  isSqlite,
  notMysql,
  onEachDatabase,
} from '../support/databases';
import { BOOLEAN, DATE, INTEGER, migrated, notOwner, refers, required, STRING } from './support';

onEachDatabase((target) => {
  describe('values', () => {
    it("fills what only the table requires, for a factory's instance and for no other", async () => {
      const { db, model } = await migrated(
        target,
        "CREATE TABLE jars (id $ID, label varchar(4) NOT NULL, size int NOT NULL, lid varchar(9) NOT NULL DEFAULT 'tin', note text)",
      );
      const Jar = model('jars', { label: STRING, lid: STRING, note: STRING });
      const jars = defineFactory(Jar);
      const built = jars.build();
      expect(built.label).toBeUndefined();
      await saveAll(db, [built]);
      expect(built.get()).toEqual({ id: 1, label: expect.stringMatching(/^\w{4}$/), lid: 'tin', note: null });
      expect((await failureOf(saveAll(db, [Jar.build()]))).code).toBe('ROW_REJECTED');
      expect((await failureOf(jars.create({ label: null }))).code).toBe('ROW_REJECTED');
    });

    it('replaces what the model made up if the table refuses it, and nothing that was given', async () => {
      const { factory } = await migrated(
        target,
        "CREATE TABLE jars (id $ID, state varchar(20) CHECK (state IN ('full', 'empty')), size int CHECK (size > 50), code varchar(3))",
      );
      const jars = factory('jars', {
        state: required(STRING),
        size: required(INTEGER),
        code: required(STRING),
      });
      expect((await jars.create()).get()).toMatchObject({
        state: 'full',
        size: 51,
        code: expect.stringMatching(/^\w{3}$/),
      });
      expect((await failureOf(jars.create({ size: 5 }))).code).toBe('ROW_REJECTED');
    });

    it('fits made-up values around given ones, and fills what a check then asks for', async () => {
      const { factory, count } = await migrated(
        target,
        'CREATE TABLE firms (id $ID)',
        `CREATE TABLE stays (id $ID, starts $MOMENT NOT NULL, ends $MOMENT NOT NULL, kind varchar(9) NOT NULL, vat varchar(9), firm int, ${refers('firm', 'firms')},
          CHECK (ends > starts), CHECK (kind = 'private' OR (kind = 'work' AND vat IS NOT NULL AND firm IS NOT NULL)))`,
      );
      const stays = factory('stays', { starts: DATE, ends: DATE, kind: STRING, vat: STRING, firm: INTEGER });
      const ends = new Date('1999-01-01');
      const early = await stays.create({ ends });
      expect([early.ends, early.starts < ends, early.vat, await count('firms')]).toEqual([
        ends,
        true,
        null,
        0,
      ]);
      expect((await stays.create({ kind: 'work' })).get()).toMatchObject({
        vat: expect.any(String),
        firm: 1,
      });
    });

    it('names the value that a check refuses, where it cannot work the check out', async () => {
      const { factory } = await migrated(
        target,
        "CREATE TABLE jars (id $ID, code varchar(20) NOT NULL, CONSTRAINT odd CHECK (substr(code, 2, 2) = '!!'))",
      );
      expect(await failureOf(factory('jars', { code: STRING }).create())).toMatchObject({
        code: 'CANNOT_GENERATE',
        message: expect.stringMatching(/jars\.code: the check .*substr/),
      });
    });

    it.runIf(!isSqlite(target))("has a value for each of the database's own types", async () => {
      const types = isPostgres(target)
        ? [
            'uuid',
            'inet',
            'interval',
            'money',
            'bytea',
            'text[]',
            'tsvector',
            'int4range',
            'bit(4)',
            'time',
            'timestamp',
            'real',
            'numeric',
            'xml',
            'macaddr',
            'bigint',
          ]
        : [
            "set('a', 'b')",
            'year',
            'tinyint unsigned',
            'binary(16)',
            'bit(4)',
            'time',
            'timestamp',
            'float(4,2)',
            'tinytext',
            'blob',
            'bigint',
          ];
      const { factory, count } = await migrated(
        target,
        `CREATE TABLE jars (id $ID, ${types.map((type, at) => `c${at} ${type} NOT NULL`)})`,
      );
      await factory('jars').createList(3);
      await factory(
        'jars',
        Object.fromEntries(
          types.flatMap((type, at) =>
            /uuid|inet|int\b|time/.test(type) ? [[`c${at}`, required(STRING)]] : [],
          ),
        ),
      ).create();
      expect(await count('jars')).toBe(4);
    });

    it.runIf(isPostgres(target))('follows enums, domains of domains, patterns and partitions', async () => {
      const { factory } = await migrated(
        target,
        "CREATE TYPE glaze AS ENUM ('matt', 'gloss')",
        'CREATE DOMAIN positive AS int NOT NULL CHECK (VALUE > 10)',
        'CREATE DOMAIN teen AS positive CHECK (VALUE < 20)',
        `CREATE TABLE pots (id serial, glaze glaze NOT NULL, age teen, tags text[] NOT NULL CHECK (cardinality(tags) > 0), site text NOT NULL,
          mail text NOT NULL CHECK (mail ~* '^[[:alnum:]]+@shop\\.test$'), a int, b int, CHECK (num_nonnulls(a, b) = 1)) PARTITION BY LIST (site)`,
        "CREATE TABLE pots_north PARTITION OF pots FOR VALUES IN ('north')",
      );
      const pots = factory('pots', {
        glaze: required('"public"."glaze"'),
        age: INTEGER,
        site: STRING,
        mail: STRING,
      });
      expect((await pots.create()).get()).toMatchObject({
        glaze: 'matt',
        age: 11,
        site: 'north',
        mail: expect.stringMatching(/@shop\.test$/),
      });
    });

    it('meets patterns, and finds the kind of text that a validator of its own takes', async () => {
      const { factory } = await migrated(
        target,
        'CREATE TABLE jars (id $ID, sku varchar(9) UNIQUE, secret text, host text NOT NULL, colour text)',
      );
      const jars = factory('jars', {
        sku: required(STRING, { validate: { is: /^[A-C]{2}-\d$/ } }),
        secret: required(STRING, { validate: { is: ['^(?=.*[A-Z])(?=.*\\d)(?=.*\\W).{8,}$'] } }),
        host: { type: STRING, validate: { isHost: (text) => expect(text).toMatch(/^[a-z.]+\.test$/) } },
        colour: required(STRING, { validate: { isHexColor: true } }),
      });
      const made = [...(await jars.createList(30)), ...(await jars.createList(30))];
      for (const jar of made) await jar.validate();
      expect(new Set(made.map(({ sku }) => sku)).size).toBe(60);
    });
  });

  describe('unique indexes', () => {
    it('goes through a joint one, around standing rows, and then says that it is full', async () => {
      const { factory, sql } = await migrated(
        target,
        "CREATE TABLE rates (id $ID, hotel int NOT NULL, season varchar(4) NOT NULL CHECK (season IN ('low', 'high')), weekend boolean NOT NULL, UNIQUE (hotel, season, weekend))",
        "INSERT INTO rates (hotel, season, weekend) VALUES (1, 'low', false)",
      );
      const rates = factory('rates', { hotel: INTEGER, season: STRING, weekend: BOOLEAN }).with({ hotel: 1 });
      await rates.createList(2);
      await rates.create();
      expect((await failureOf(rates.create())).message).toMatch(/rates\.season: it must be unique/);
      await rates.createList(4, { hotel: 2 });
      expect(await sql('SELECT id FROM rates')).toHaveLength(8);
    });

    it.runIf(notMysql(target))('minds lower(x), and the rows of a partial index only', async () => {
      const { factory, count } = await migrated(
        target,
        "CREATE TABLE jars (id $ID, code varchar(1) NOT NULL CHECK (lower(code) IN ('a', 'b', 'c')), chosen boolean NOT NULL)",
        'CREATE UNIQUE INDEX one_code ON jars (lower(code)) WHERE NOT chosen',
        "INSERT INTO jars (code, chosen) VALUES ('A', false), ('B', false), ('C', true)",
      );
      const jars = factory('jars', { code: STRING, chosen: BOOLEAN });
      expect((await jars.create({ chosen: false })).code).toBe('c');
      await jars.createList(5, { chosen: true });
      expect(await count('jars')).toBe(9);
    });

    it.runIf(isMysql(target) && !isMariadb(target))('minds an index on lower(x)', async () => {
      const { factory } = await migrated(
        target,
        "CREATE TABLE jars (id $ID, code varchar(1) COLLATE utf8mb4_bin NOT NULL CHECK (lower(code) IN ('a', 'b', 'c')))",
        'CREATE UNIQUE INDEX one_code ON jars ((lower(code)))',
        "INSERT INTO jars (code) VALUES ('A'), ('B')",
      );
      const jars = factory('jars', { code: STRING });
      expect((await jars.create()).code).toBe('c');
      expect((await failureOf(jars.create())).code).toBe('CANNOT_GENERATE');
    });

    it('gets past a counter that lags behind the seeds, and does not try a duplicate again', async () => {
      const { model } = await migrated(
        target,
        'CREATE TABLE jars (id $ID, label varchar(9) UNIQUE)',
        "INSERT INTO jars VALUES (1, 'a'), (2, 'b'), (3, 'c')",
      );
      const Jar = model('jars', { label: STRING });
      expect((await defineFactory(Jar).create()).id).toBe(4);
      let calls = 0;
      Jar.beforeCreate(() => void calls++);
      expect([(await failureOf(defineFactory(Jar).create({ label: 'a' }))).code, calls]).toEqual([
        'ROW_REJECTED',
        1,
      ]);
    });

    it.runIf(isMysql(target))('reads a row back whose key is partly a default', async () => {
      const { factory } = await migrated(
        target,
        "CREATE TABLE visits (id int AUTO_INCREMENT, region char(2) DEFAULT 'eu', PRIMARY KEY (id, region))",
        "CREATE TABLE days (id int, region char(2) DEFAULT 'eu', PRIMARY KEY (id, region))",
      );
      for (const table of ['visits', 'days'])
        expect((await factory(table, { region: STRING }).create()).get()).toEqual({
          id: expect.any(Number),
          region: 'eu',
        });
    });
  });

  describe('views', () => {
    const schema = [
      'CREATE TABLE kilns (id $ID, label text)',
      'CREATE VIEW stats AS SELECT id, label FROM kilns',
    ];

    it('takes no harm from an association to one', async () => {
      const { db, model } = await migrated(
        target,
        ...schema,
        `CREATE TABLE pots (id $ID, kiln int NOT NULL, ${refers('kiln', 'kilns')})`,
      );
      const [Kiln, Stat, Pot] = [model('kilns'), model('stats'), model('pots')];
      Kiln.hasOne(Stat, { foreignKey: 'id', constraints: false });
      Pot.belongsTo(Stat, { as: 'stat', foreignKey: { name: 'kiln', allowNull: false }, constraints: false });
      await defineFactory(Kiln).create();
      await saveAll(db, [await Kiln.findOne({ include: Stat })]);
      expect((await defineFactory(Pot).create({ stat: await Stat.findOne() })).kiln).toBe(1);
      expect((await defineFactory(Pot).create()).kiln).toBe(2);
    });

    it('calls a view a view, and only a missing table missing', async () => {
      const { db, factory } = await migrated(target, ...schema);
      expect((await failureOf(factory('stats', { label: DataTypes.TEXT }).create())).message).toMatch(
        /"stats" .* is a view/,
      );
      expect((await failureOf(loadFixtures(db, { data: { stats: [{ label: 'a' }] } }))).message).toMatch(
        /is a view/,
      );
      expect((await failureOf(factory('absent').create())).message).toMatch(/does not exist/);
    });
  });
}, notOwner);
