import { native } from '../system.js';

function test(name: string): (value: unknown) => boolean {
  return (value) => native('isType', name, value);
}

export const isAnyArrayBuffer = /* @__PURE__ */ test('isAnyArrayBuffer');
export const isArgumentsObject = /* @__PURE__ */ test('isArgumentsObject');
export const isArrayBuffer = /* @__PURE__ */ test('isArrayBuffer');
export const isArrayBufferView = /* @__PURE__ */ test('isArrayBufferView');
export const isAsyncFunction = /* @__PURE__ */ test('isAsyncFunction');
export const isBigInt64Array = /* @__PURE__ */ test('isBigInt64Array');
export const isBigIntObject = /* @__PURE__ */ test('isBigIntObject');
export const isBigUint64Array = /* @__PURE__ */ test('isBigUint64Array');
export const isBooleanObject = /* @__PURE__ */ test('isBooleanObject');
export const isBoxedPrimitive = /* @__PURE__ */ test('isBoxedPrimitive');
export const isDataView = /* @__PURE__ */ test('isDataView');
export const isDate = /* @__PURE__ */ test('isDate');
export const isFloat32Array = /* @__PURE__ */ test('isFloat32Array');
export const isFloat64Array = /* @__PURE__ */ test('isFloat64Array');
export const isGeneratorFunction = /* @__PURE__ */ test('isGeneratorFunction');
export const isGeneratorObject = /* @__PURE__ */ test('isGeneratorObject');
export const isInt16Array = /* @__PURE__ */ test('isInt16Array');
export const isInt32Array = /* @__PURE__ */ test('isInt32Array');
export const isInt8Array = /* @__PURE__ */ test('isInt8Array');
export const isMap = /* @__PURE__ */ test('isMap');
export const isMapIterator = /* @__PURE__ */ test('isMapIterator');
export const isNativeError = /* @__PURE__ */ test('isNativeError');
export const isNumberObject = /* @__PURE__ */ test('isNumberObject');
export const isPromise = /* @__PURE__ */ test('isPromise');
export const isProxy = /* @__PURE__ */ test('isProxy');
export const isRegExp = /* @__PURE__ */ test('isRegExp');
export const isSet = /* @__PURE__ */ test('isSet');
export const isSetIterator = /* @__PURE__ */ test('isSetIterator');
export const isSharedArrayBuffer = /* @__PURE__ */ test('isSharedArrayBuffer');
export const isStringObject = /* @__PURE__ */ test('isStringObject');
export const isSymbolObject = /* @__PURE__ */ test('isSymbolObject');
export const isTypedArray = /* @__PURE__ */ test('isTypedArray');
export const isUint16Array = /* @__PURE__ */ test('isUint16Array');
export const isUint32Array = /* @__PURE__ */ test('isUint32Array');
export const isUint8Array = /* @__PURE__ */ test('isUint8Array');
export const isUint8ClampedArray = /* @__PURE__ */ test('isUint8ClampedArray');
export const isWeakMap = /* @__PURE__ */ test('isWeakMap');
export const isWeakSet = /* @__PURE__ */ test('isWeakSet');
