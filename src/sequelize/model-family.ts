import type { Model } from 'sequelize';
import type { AnyModel } from './internals';

/** The model that was defined. `scope` and `schema` return subclasses of it. */
export function definedModel(model: AnyModel): AnyModel {
  for (let own: unknown = model; own; own = Object.getPrototypeOf(own))
    if (Object.hasOwn(own, 'rawAttributes')) return own as AnyModel;
  return model;
}

export const modelOf = (instance: Model): AnyModel => instance.constructor as AnyModel;

export const isSameModel = (a: AnyModel, b: AnyModel): boolean => definedModel(a) === definedModel(b);
