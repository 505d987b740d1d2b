import { createNamespace } from 'cls-hooked';
import { Sequelize } from 'sequelize';
import { describe, expect, it, onTestFinished } from 'vitest';
import { defineFactory, loadFixtures, saveAll, trackInTransaction } from '../../src';
import { collectWarnings, failureOf, isPostgres, isSqlite, onEachDatabase } from '../support/databases';
import { INTEGER, migrated, notOwner, refers, required, STRING, VIRTUAL } from './support';

const SCHEMA = [
  'CREATE TABLE clients (id $ID, name varchar(30))',
  `CREATE TABLE wallets (id $ID, client_id int NOT NULL, title varchar(30) NOT NULL, slug varchar(40) NOT NULL, owner_id int, ${refers('client_id', 'clients')}, ${refers('owner_id', 'clients')})`,
];

onEachDatabase((target) => {
  const open = async () => {
    const database = await migrated(target, ...SCHEMA);
    const Client = database.model('clients', { name: STRING });
    const Wallet = database.model('wallets', { title: STRING, slug: STRING, owner_id: INTEGER });
    Wallet.belongsTo(Client, { as: 'client', foreignKey: 'client_id' });
    const walletOf = ({ id }) => ({ client_id: id, title: 'a', slug: 'a' });
    return {
      ...database,
      Client,
      Wallet,
      walletOf,
      clients: defineFactory(Client),
      wallets: defineFactory(Wallet),
    };
  };

  describe('what the app fills in', () => {
    it('keeps the values of hooks, which run once', async () => {
      const { Client, Wallet, wallets, count } = await open();
      const client = await Client.create();
      let calls = 0;
      Wallet.beforeValidate((wallet) => void (wallet.slug ??= `hook-${++calls}`));
      Wallet.beforeCreate((wallet) => void (wallet.client_id ??= client.id));
      expect((await wallets.create()).get()).toMatchObject({
        slug: 'hook-1',
        client_id: 1,
        title: expect.any(String),
      });
      expect([calls, await count('clients')]).toEqual([1, 1]);
    });

    it('leaves an instance saved if an afterCommit hook fails, since its row is in', async () => {
      const { db, Client, clients, count } = await open();
      const failure = new Error('The queue is down');
      Client.afterCreate((_, { transaction }) => transaction.afterCommit(() => Promise.reject(failure)));
      const client = clients.build();
      await expect(saveAll(db, [client])).rejects.toBe(failure);
      expect([client.isNewRecord, client.id]).toEqual([false, 1]);
      await saveAll(db, [client]);
      expect(await count('clients')).toBe(1);
    });

    it('gives a hook the values and the parent that it reads, and takes back what it wrote without them', async () => {
      const { Client, Wallet, wallets, count } = await open();
      let commits = 0;
      Wallet.beforeCreate(async (wallet, { transaction }) => {
        transaction.afterCommit(() => void commits++);
        await Client.create({ name: 'log' });
        wallet.slug ??= `${wallet.title}-${(await Client.findByPk(wallet.client.id)).id}`;
      });
      const wallet = await wallets.create();
      expect([wallet.slug, commits, await count('clients')]).toEqual([
        `${wallet.title}-${wallet.client_id}`,
        1,
        2,
      ]);
    });

    it.each([
      ['reads it', (wallet) => !wallet.slug && wallet.title && wallet.set('slug', `of-${wallet.title}`)],
      [
        'asks whether it has changed',
        (wallet) => wallet.changed('title') && wallet.set('slug', `of-${wallet.title}`),
      ],
    ])('lets a hook make one required value from another, where it %s', async (_, hook) => {
      const { Wallet, wallets } = await open();
      Wallet.beforeCreate(hook);
      const { slug, title } = await wallets.create();
      expect(slug).toBe(`of-${title}`);
    });

    it('lets a setter make one from another, and names a setter that refuses', async () => {
      const { factory } = await open();
      const walletsWith = (set) => factory('wallets', { slug: STRING, title: { type: STRING, set } });
      const { slug, title } = await walletsWith(function (text) {
        this.setDataValue('title', text);
        this.set('slug', `of-${text}`);
      }).create();
      expect(slug).toBe(`of-${title}`);
      expect((await failureOf(walletsWith((list) => list.join()).create())).message).toMatch(
        /wallets.title: its setter/,
      );
    });

    it('starts each try from the same instance', async () => {
      const { factory } = await open();
      const beforeCreate = (wallet) => {
        wallet.log.push(wallet.wasSeen ?? false);
        wallet.wasSeen = Boolean(wallet.title) || true;
      };
      const wallets = factory('wallets', { title: STRING, log: VIRTUAL }, { hooks: { beforeCreate } });
      expect((await wallets.create({ log: [] })).log).toEqual([false]);
    });

    it('does not get around a failure that the test has arranged', async () => {
      const { db, model, Wallet, wallets } = await open();
      const failures = [new Error('mailer down')];
      Wallet.beforeValidate(
        ({ title, owner_id }) =>
          title === 'shared' && !owner_id && Promise.reject(new Error('needs an owner')),
      );
      Wallet.afterCreate(
        ({ owner_id }) => !owner_id && failures.length > 0 && Promise.reject(failures.pop()),
      );
      expect((await failureOf(wallets.create())).message).toMatch(/mailer down/);
      expect((await failureOf(saveAll(db, [wallets.build().set('title', 'shared')]))).message).toMatch(
        /needs an owner/,
      );
      const quota = [new Error('quota used up')];
      const beforeCreate = () => quota.length > 0 && Promise.reject(quota.pop());
      const others = defineFactory(model('wallets', { slug: STRING }, { hooks: { beforeCreate } }));
      expect((await failureOf(others.create())).message).toMatch(/quota used up/);
    });

    it("keeps a key that another attribute's setter has set", async () => {
      const { model, Client, count } = await open();
      const holder = {
        type: VIRTUAL,
        set(client) {
          this.setDataValue('client_id', client.id);
        },
      };
      await Client.create();
      const wallet = await defineFactory(model('wallets', { client_id: required(INTEGER), holder })).create({
        holder: await Client.create(),
      });
      expect([wallet.client_id, await count('clients')]).toEqual([2, 2]);
    });

    it.runIf(!isSqlite(target))(
      "keeps a trigger's value, and fills the column where the trigger has not",
      async () => {
        const { sql, wallets } = await open();
        const body = isPostgres(target)
          ? "NEW.title := lower(NEW.title); IF NEW.slug IS NULL AND NEW.title <> 'bare' THEN NEW.slug := 'trigger'; END IF; RETURN NEW;"
          : "SET NEW.title = lower(NEW.title); IF NEW.slug IS NULL AND NEW.title <> 'bare' THEN SET NEW.slug = 'trigger'; END IF;";
        await sql(
          ...(isPostgres(target)
            ? [`CREATE FUNCTION fill() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${body} END $$`]
            : []),
          `CREATE TRIGGER fill BEFORE INSERT ON wallets FOR EACH ROW ${isPostgres(target) ? 'EXECUTE FUNCTION fill()' : `BEGIN ${body} END`}`,
        );
        expect((await wallets.create()).get()).toMatchObject({ id: 1, slug: 'trigger' });
        expect((await wallets.create({ title: 'bare' })).slug).toMatch(/^slug-/);
      },
    );

    it('supplies an optional parent that a hook fails without, unless the hook has seen a given value', async () => {
      const { Wallet, wallets } = await open();
      Wallet.afterCreate(({ title, owner_id }) => {
        if (!owner_id) throw new Error(`${title} has no owner`);
      });
      expect((await wallets.create()).owner_id).toEqual(expect.any(Number));
      expect((await failureOf(wallets.create({ title: 'Mine' }))).message).toMatch(
        /Mine has no owner.*"owner_id" was read and had no value/,
      );
    });
  });

  describe.each(['no CLS', 'CLS', 'a test transaction'])(
    'queries that are given no transaction, with %s',
    (mode) => {
      const start = async () => {
        const database = await open();
        if (mode === 'CLS') Sequelize.useCLS(createNamespace('factories'));
        onTestFinished(() => void delete Sequelize._cls);
        if (mode === 'a test transaction') database.stopLater(trackInTransaction(database.db));
        return database;
      };

      it('see the rows of a save and of a load, and go with them', async () => {
        const { db, Client, Wallet, clients, walletOf } = await start();
        const { query } = db;
        Client.afterCreate(async (client) => {
          await Promise.all([
            Wallet.create(walletOf(client)),
            Wallet.findOrCreate({ where: { ...walletOf(client), title: 'b' } }),
          ]);
          await db.transaction((transaction) =>
            Wallet.create(walletOf(client), { transaction }).then(() => Client.count()),
          );
          if (client.name === 'bad') throw new Error('refused');
        });
        await clients.create();
        await loadFixtures(db, { data: { clients: [{ name: 'loaded' }] } });
        expect(
          (await failureOf(clients.createList(2, ({ index }) => ({ name: index ? 'bad' : 'good' })))).code,
        ).toBe('ROW_REJECTED');
        expect([await Client.count(), await Wallet.count(), db.query]).toEqual([2, 6, query]);
      });

      it('may fail and be caught, or not be awaited', async () => {
        const { db, Client, Wallet, clients, walletOf } = await start();
        const background = [];
        Client.afterCreate(async (client) => {
          await db.query('SELECT * FROM missing').catch(() => {});
          background.push(Wallet.create(walletOf(client)));
        });
        await clients.createList(2);
        await Promise.all(background);
        expect(await Wallet.count()).toBe(2);
      });

      it('find the rows before theirs from within a validator', async () => {
        const { db, model } = await start();
        async function isFirst(name) {
          if (await Client.count({ where: { name } })) throw new Error('is taken');
        }
        const Client = model('clients', { name: { type: STRING, validate: { isFirst } } });
        await defineFactory(Client).createList(2, ({ index }) => ({ name: `n${index}` }));
        expect((await failureOf(defineFactory(Client).createList(2, { name: 'same' }))).message).toMatch(
          /row 2: name: is taken/,
        );
        expect(
          (await failureOf(loadFixtures(db, { data: { clients: [{ name: 'twin' }, { name: 'twin' }] } })))
            .code,
        ).toBe('VALIDATION_FAILED');
        expect(await Client.count()).toBe(2);
      });
    },
  );

  describe("a hook's own transactions", () => {
    const withHook = async (hook) => {
      const database = await open();
      const { db, Client, Wallet, walletOf } = database;
      Client.afterCreate((client) => hook(db, (options) => Wallet.create(walletOf(client), options)));
      return database;
    };

    it('take turns, so that one keeps its rows when another rolls back', async () => {
      const { clients, count } = await withHook((db, write) =>
        Promise.all(
          ['rollback', 'commit'].map(async (end) => {
            const transaction = await db.transaction();
            await write({ transaction });
            await transaction[end]();
          }),
        ),
      );
      await clients.create();
      expect(await count('wallets')).toBe(1);
    });

    it('may wait for a query outside, and warn if their rollback takes that along', async () => {
      const warnings = collectWarnings();
      const { clients } = await withHook((db, write) => {
        const beside = new Promise((done) => setTimeout(done, 20)).then(() => write());
        return db.transaction(() => beside.then(() => Promise.reject(new Error('undone')))).catch(() => {});
      });
      await clients.create();
      expect(warnings).toEqual([expect.stringContaining('written beside it meanwhile is gone too')]);
    });

    it.runIf(isPostgres(target))('fail the save if they stay open', async () => {
      const { clients, count } = await withHook((db) => void db.transaction());
      expect([(await failureOf(clients.create())).code, await count('clients')]).toEqual([
        'OPEN_TRANSACTION',
        0,
      ]);
    });
  });

  it.runIf(!isSqlite(target))(
    'sends outside what opts out, would commit, or cannot run in a transaction',
    async () => {
      const { db, sql, Client, clients, count } = await open();
      await sql('CREATE TABLE audit (n int)');
      Client.afterCreate(async () => {
        await db.query('INSERT INTO audit VALUES (1)', { transaction: null });
        await db.query(isPostgres(target) ? 'VACUUM audit' : 'CREATE TABLE extra (n int)');
        throw new Error('refused');
      });
      expect((await failureOf(clients.create())).message).toMatch(/refused/);
      expect([await count('audit'), await count('clients')]).toEqual([1, 0]);
    },
  );

  it.runIf(isPostgres(target))('leaves the queries of other code outside', async () => {
    const { Client, clients } = await open();
    let [arrive, leave] = [];
    const arrived = new Promise((resolve) => (arrive = resolve));
    Client.afterCreate(() => new Promise((resolve) => arrive((leave = resolve))));
    const creating = clients.create();
    await arrived;
    expect(await Client.count()).toBe(0);
    leave();
    await creating;
  });
}, notOwner);
