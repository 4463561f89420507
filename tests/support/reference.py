"""A slow decoder that follows docs/format.md and shares no code with todpack."""

import bisect
import hashlib
import itertools
import json
import math
import struct
import zlib
from types import SimpleNamespace

import numpy as np
import zstandard
from bitarray import bitarray
from bitarray.util import ba2int

F = np.float32


def decode(blob):
    """The detectors of a file's first part, which has no gaps, and each frame's receipts."""
    return _parts(blob)[0][1:]


def attachments(blob):
    """Each attachment's label and data."""
    [data] = [data.tobytes() for stream, data, _ in _parts(blob) if "attached_to" in stream]
    found, at = [], 0
    while at < len(data):
        magic, place, label, size, check = struct.unpack_from("<4sQIII", data, at)
        assert (magic, place, check) == (b"\x89ATT", at, zlib.crc32(data[at : at + 20]))
        at += 24 + label
        found.append((json.loads(data[at - label : at]), data[at : at + size]))
        at += size
    return found


def _parts(blob):
    parts = []
    while blob:
        magic, version, kind, size, check = struct.unpack_from("<4sBBII", blob)
        body = blob[14 : 14 + size]
        assert (magic, check) == (b"\x89TPK", zlib.crc32(blob[:10]))
        assert version in (1, 2)
        assert blob[14 + size : 18 + size] == struct.pack("<I", zlib.crc32(blob[:10] + body))
        blob = blob[18 + size :]
        if kind == 1:
            text, receipts, spans = zstandard.decompress(body), [], {}
        elif kind == 2:
            assert body[:8] == hashlib.sha256(text).digest()[:8]
            frame = Frame(body, version)
            if not frame.is_channel:
                spans.setdefault(frame.position, []).append(frame.rows())
                receipts.append(frame.receipts)
        elif kind == 4:
            stream = json.loads(text)
            data = np.hstack([np.vstack(frames) for frames in spans.values()])
            parts.append((stream, data[0] if stream.get("flat") else data, receipts))
    return parts


def magnitude(value):
    return np.uint32(value << 15).view(F)


def signed(value):
    return -(value + 1) // 2 if value & 1 else value // 2


class Tables:
    def __init__(self, data):
        self.data = data
        self.bits, self.at = bitarray(data, endian="big"), 0

    def code(self, order):
        """An exp-Golomb code: some zeros, then a 1 and as many bits again, and `order` more."""
        one = self.bits.index(1, self.at)
        zeros = one - self.at
        self.at = one + 1 + zeros + order
        assert self.at <= len(self.bits)
        return ba2int(self.bits[one : self.at]) - 2**order

    def line(self, count):
        if not count:
            return []
        centre = signed(self.code(0))
        spread = self.code(0) if count > 1 else 0
        return [centre + (signed(self.code(spread - 1)) if spread else 0) for _ in range(count)]

    def table(self, depths):
        columns = [[] for _ in depths]
        for line in range(max(depths, default=0)):
            deep = [column for column, depth in zip(columns, depths, strict=True) if depth > line]
            for column, value in zip(deep, self.line(len(deep)), strict=True):
                column.append(value)
        return columns

    def number(self):
        return self.line(1)[0]

    def section(self):
        start = len(self.data) - self.number()
        self.data, section = self.data[:start], self.data[start:]
        return section

    def events(self):
        place, events = -1, {}
        for gap, value in self.table([2] * self.number()):
            place += gap + 1
            events[place] = value
        return events

    def schedule(self, count, length):
        """For each track, a value for each block."""
        firsts, changes = self.line(count), self.line(count)
        values = np.outer(firsts, np.ones(math.ceil(length / 16), int)).astype(int)
        for row, gaps, steps in zip(values, self.table(changes), self.table(changes), strict=True):
            for block, step in zip(itertools.accumulate(gaps), steps, strict=True):
                row[block:] += step
        return list(values)


def verbatim(data, rows, dtype):
    size = min(dtype.itemsize, 8)
    planes = np.frombuffer(zstandard.decompress(data[1:]), np.uint8).reshape(size, -1)
    words = [int.from_bytes(bytes(word), "little") for word in planes.T]
    words = np.array([signed(word) if data[0] else word for word in words], object).reshape(
        rows, -1
    )
    for _ in range(data[0]):
        words = np.cumsum(words, axis=1)
    return (words % 256**size).astype(f"<u{size}").view(dtype)


class Track:
    def __init__(self, number, seed):
        self.number, self.lane, self.seed = number, number, seed
        self.taps, self.history, self.values, self.shared = [F(0)] * 33, [], [], None

    def draw(self):
        self.seed = (self.seed * 1664525 + 1013904223) % 2**32
        return F(self.seed >> 16) * F(2**-16) - F(0.5)

    def predict(self, t):
        if 1 <= t <= len(self.reflections):
            q = F(self.reflections[t - 1]) / F(128)
            k, a = q * (F(2) - abs(q)), self.taps
            self.taps = [F(0), *(a[j] - k * a[t - j] for j in range(1, t)), k, *a[t + 1 :]]
        sums = [F(0)] * 4
        for j in range(min(t, len(self.reflections)), 0, -1):
            sums[(j - 1) % 4] += self.taps[j] * self.history[t - j]
        return sums[3] + sums[2] + sums[1] + sums[0]


class Signal:
    def __init__(self, tables, tracks, length, fixed_rate):
        self.tracks, self.length, count = tracks, length, len(tracks)
        sigmas, flags = tables.schedule(count, length), tables.line(count)
        steps = iter(tables.schedule(sum(flags) if fixed_rate else count, length))
        means, orders = tables.line(count), tables.line(count)
        columns = zip(tracks, sigmas, flags, means, tables.table(orders), strict=True)
        for track, sigma, flag, mean, reflections in columns:
            track.sigma, track.dithered, track.reflections = sigma, flag, reflections
            track.step = next(steps) if flag or not fixed_rate else None
            track.mean = F(mean) / F(64)
        self.escapes = tables.events() if fixed_rate else tables.line(tables.number())
        self.codes = tables.section()

    def decode_fixed_rate(self, n, gamma):
        levels = np.frombuffer(self.codes, "<f4", 2 ** (n - 1))
        size = math.ceil(self.length * n / 8)
        for index, track in enumerate(self.tracks):
            codes = bitarray(self.codes[levels.nbytes + index * size :][:size], endian="little")
            for t in range(self.length):
                code = ba2int(codes[t * n : (t + 1) * n])
                escape = self.escapes.get(track.number * self.length + t)
                if escape is None:
                    r = levels[code >> 1] * F(gamma) * F(-1 if code & 1 else 1)
                else:
                    r = (F(escape * 2**n + code) + F(0.5)) * F(2 ** (1 - n))
                p = track.predict(t)
                if track.dithered:
                    p += (track.draw() + track.draw()) * magnitude(track.step[t // 16])
                track.history.append(p + r * magnitude(track.sigma[t // 16]))
                value = track.history[t] + track.mean
                track.values.append(value if track.shared is None else value + track.shared[t])

    def decode_lattice(self):
        words, escapes = iter(np.frombuffer(self.codes, "<u2").tolist()), iter(self.escapes)

        def pop(track, start, width):
            track.x = width * (track.x >> 15) + track.x % 2**15 - start
            if track.x < 2**16:
                track.x = track.x * 2**16 + next(words)

        for _, members in itertools.groupby(self.tracks, lambda track: track.lane // 16):
            group = list(members)
            for track in group:
                track.x, track.u, track.m = next(words), 0, F(0)
            for track in group:
                track.x = track.x * 2**16 + next(words)
            for t in range(self.length):
                forecasts = [(track, forecast(track, t)) for track in group]
                for track, f in forecasts:
                    slot, symbols = track.x % 2**15, range(-300, 300)
                    f.escaped = slot >= 32766
                    f.j = symbols[bisect.bisect_right(symbols, slot, key=f.start) - 1]
                    width = 2 if f.escaped else f.start(f.j + 1) - f.start(f.j)
                    pop(track, 32766 if f.escaped else f.start(f.j), width)
                for track, f in forecasts:
                    if not f.escaped:
                        width = 2 ** (15 - f.low)
                        f.i = track.x % 2**15 // width
                        pop(track, f.i * width, width)
                for track, f in forecasts:
                    index = f.base + (next(escapes) if f.escaped else f.j * 2**f.low + f.i)
                    point = 2 * index + f.parity if track.dithered else index
                    track.u = (track.u >> 1) ^ (18 if point & 1 else 0) ^ (4 if point & 2 else 0)
                    size = max(abs(F(index) - f.centre), F(1 / 64))
                    track.m = track.m * F(0.875) + size * F(0.125)
                    track.values.append((F(point) - f.d) * f.step)
                    track.history.append(track.values[t] - f.known)
            assert all(track.x == 2**16 for track in group)
        assert (next(words, None), next(escapes, None)) == (None, None)


def forecast(track, t):
    f = SimpleNamespace(step=magnitude(track.step[t // 16]), parity=track.u & track.dithered)
    c, f.d = (F(0.5), F(4) * track.draw()) if track.dithered else (F(1), F(0))
    f.known = track.mean if track.shared is None else track.mean + track.shared[t]
    centre = ((track.predict(t) + f.known) * (F(1) / f.step) + f.d - F(f.parity)) * c
    f.centre = min(max(centre, F(-(2**24))), F(2**24))
    f.base = int(np.rint(f.centre))
    s = magnitude(track.sigma[t // 16]) * (F(1) / f.step) * c
    s = max(track.m * F(1.25) - s * F(0.375), s, F(1 / 64))
    f.low = min(max(math.floor(math.log2(s)) - 3, 0), 15)
    spacing, origin = F(2**f.low) * (F(1) / s), (f.centre - F(f.base) + F(0.5)) * (F(1) / s)

    def start(j):
        z = F(j) * spacing - origin
        y = min(abs(z), F(16))
        w = (((y * F(0.019527) + F(0.000344)) * y + F(0.115194)) * y + F(0.196854)) * y + F(1)
        tail = math.floor(F(16383) / ((w * w) * (w * w)) + F(0.5))
        return tail if z < 0 else 32766 - tail

    f.start = start
    return f


class Grids:
    def __init__(self, data, count, source):
        tables = Tables(data)
        self.source, self.forms, self.corrections = source, tables.line(count), {}
        if source.kind == "f":
            highs, lows = (tables.table([3 * bool(form) for form in self.forms]) for _ in range(2))
            self.terms = [
                (np.array(high, np.int64) * 2**29 + np.array(low, np.int64)).view(float)
                for high, low in zip(highs, lows, strict=True)
            ]
            self.corrections, self.low_bits = tables.events(), tables.section()
        else:
            self.terms = tables.table([2 * bool(form) for form in self.forms])
        self.patches = tables.events(), tables.section()
        self.body_type = np.dtype("i4") if source.kind == "f" and all(self.forms) else source

    def samples(self, counts):
        tracks = counts.astype(self.source)
        for number in np.flatnonzero(self.forms):
            row = counts[number].tolist()
            if self.forms[number] == 16:
                tracks[number] = self.split_track(row, *self.terms[number])
                continue
            values = {c: self.value(number, c) for c in set(row)}
            for rank, c in enumerate(sorted(values)):
                if change := self.corrections.get(number * len(row) + rank):
                    value = values[c]
                    values[c] = (value.view(f"i{value.itemsize}") + change).view(value.dtype)
            tracks[number] = [values[c] for c in row]
        patch(tracks, *self.patches)
        return tracks

    def split_track(self, counts, zero, width, unused):
        fraction, bias, size = (23, 127, 32) if self.source == F else (52, 1023, 64)
        bits, used, words = int.from_bytes(self.low_bits, "little"), 0, []
        for count in counts:
            cell = count + zero
            m = max(cell, -1 - cell)
            edge = int(self.source.type(m * width).view(f"u{size // 8}"))
            below = int(math.log2(width)) - (max(edge >> fraction, 1) - bias - fraction)
            w = max((min(below, fraction) if m else size - 1) - int(unused), 0)
            words.append(edge | (bits >> used) % 2**w << int(unused) | int(cell < 0) << size - 1)
            used += w
        self.low_bits = self.low_bits[4 * math.ceil(used / 32) :]
        return np.array(words, f"u{size // 8}").view(self.source)

    def value(self, number, count):
        form, terms = self.forms[number], self.terms[number]
        if self.source.kind != "f":
            word = (count * terms[0] + terms[1]) % 256**self.source.itemsize
            return np.array(word, f"u{self.source.itemsize}").view(self.source)[()]

        def rounded(value):
            return np.float64(F(value)) if form & 8 else value

        value = rounded(count + terms[0])
        value = rounded(rounded(value / terms[1] if form & 2 else value * terms[1]) + terms[2])
        return F(value) if form & 4 else value


def patch(tracks, patches, section):
    values = verbatim(section, 1, tracks.dtype)[0] if patches else []
    for (place, run), value in zip(patches.items(), values, strict=True):
        tracks.reshape(-1)[place : place + run] = value


class Frame:
    def __init__(self, body, version):
        self.version = version
        fields = struct.unpack_from("<QQIIHBcBBBff", body)
        _, self.position, self.samples, self.first, self.count, self.is_channel = fields[:6]
        kind, size, self.method, self.bits, self.gamma, _ = fields[6:]
        self.source = np.dtype(f"{kind.decode()}{size}")
        self.output = self.source if not self.method or self.source == F else np.dtype(float)
        self.pieces = max(1, (self.samples + 2048) // 4096)
        self.length = math.ceil(self.samples / self.pieces)
        self.starts = [min(k * self.length, self.samples - self.length) for k in range(self.pieces)]
        body, self.grids = body[39:], None
        if version > 1 and not self.method:
            size = int.from_bytes(body[:4], "little")
            if size:
                self.grids = Grids(body[4 : 4 + size], self.count * self.pieces, self.source)
                self.source = self.output = self.grids.body_type
            body = body[4 + size :]
        self.tables, self.receipts = Tables(body), {}

    def rows(self):
        tables = self.tables
        kinds = tables.line(self.count * self.pieces)
        coded = np.array(kinds, bool)
        tracks = np.zeros((len(coded), self.length), self.output)
        if coded.any():
            tracks[coded] = self.coded_tracks(kinds)
        if section := tables.section():
            tracks[~coded] = verbatim(section, (~coded).sum(), self.source)
        patch(tracks, tables.events(), tables.section())
        if self.grids:
            tracks = self.grids.samples(tracks)
        rows = np.zeros((self.count, self.samples), tracks.dtype)
        for number, track in enumerate(tracks):
            row, piece = divmod(number, self.pieces)
            rows[row, self.starts[piece] :][: self.length] = track
        return rows

    def coded_tracks(self, kinds):
        tables, fixed_rate = self.tables, self.method in (1, 2)
        seed = self.first * 0x9E3779B1 + self.position * 0x85EBCA6B
        seed = tables.number() if self.version > 1 else seed
        tracks = []
        for number in np.flatnonzero(kinds).tolist():
            row, piece = divmod(number, self.pieces)
            tracks.append(Track(number, seed + row * 0x9E3779B1 + self.starts[piece] * 0x85EBCA6B))
        count = len(tracks)
        usual, rescued = ([t for t in tracks if kinds[t.number] == kind] for kind in (1, 2))
        signal = Signal(tables, usual, self.length, fixed_rate)
        for lane, track in enumerate(rescued):
            track.lane = lane
        lattice = Signal(tables, rescued, self.length, fixed_rate=False) if rescued else None
        units = tables.table([2] * count)
        names = ["white", "floor", "error"] if self.version > 1 else ["white", "error"]
        depths = [len(names) - (not fixed_rate and not t.dithered) for t in tracks]
        stated = tables.table(depths) if self.method else [[]] * count
        for track, (e, _), values in zip(tracks, units, stated, strict=True):
            codes = (np.cumsum(values) if self.version > 1 else np.array(values)) + track.sigma[0]
            sizes = [float(magnitude(code)) * 2.0**e for code in codes]
            self.receipts[track.number] = dict(itertools.zip_longest(names, sizes, fillvalue=0))
        if number := tables.number():
            modes, folds = (number - 1) % 16 + 1, (number - 1) // 16 + 1
            by_mode, by_track = tables.line(modes), tables.line(count)
            counts = tables.table([modes] * count)
            folded = [Track(fold, 0) for fold in range(modes * folds)]
            Signal(tables, folded, -(-self.length // folds), fixed_rate=False).decode_lattice()
            templates = np.array([fold.values for fold in folded]).reshape(modes, -1)
            for track, g, weights in zip(tracks, by_track, counts, strict=True):
                track.shared = np.zeros(self.length, F)
                for template, f, weight in zip(templates, by_mode, weights, strict=True):
                    track.shared += F(weight * 2.0 ** (f + g)) * template[: self.length]
        jumps, previous = tables.events(), 0
        for place in jumps if self.version > 1 else ():
            jumps[place] = previous = jumps[place] - previous
        if fixed_rate:
            signal.decode_fixed_rate(self.bits, self.gamma)
        else:
            signal.decode_lattice()
        if lattice:
            lattice.decode_lattice()
        samples = []
        for track, (e, offset) in zip(tracks, units, strict=True):
            places = range(track.number * self.length, (track.number + 1) * self.length)
            baseline = offset + np.cumsum([jumps.get(place, 0) for place in places])
            samples.append((np.array(track.values, float) + baseline) * 2.0**e)
        return samples
