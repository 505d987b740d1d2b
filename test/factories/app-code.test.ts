import { createNamespace } from 'cls-hooked';
import { Sequelize } from 'sequelize';
import { describe, expect, it, onTestFinished } from 'vitest';
import { defineFactory, loadFixtures, trackInTransaction } from '../../src';
import { failureOf, isPostgres, isSqlite, onEachDatabase } from '../support/databases';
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
