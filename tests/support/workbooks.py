"""Workbooks for tests, and the means to change what is inside them."""

import io
import zipfile

import openpyxl


def workbook(rows, change=lambda sheet: None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(file)
    return file.getvalue()


def typed(text):
    """The rows of plain CSV, with numbers as numbers."""

    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell or None

    return [list(map(value, line.split(","))) for line in text.splitlines()]


def parts(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(contents):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
    return file.getvalue()


def patched(data, *changes):
    """The workbook with pieces of its XML replaced."""
    contents = parts(data)
    for old, new in changes:
        assert any(old in content for content in contents.values()), old
        contents = {name: content.replace(old, new) for name, content in contents.items()}
    return zipped(contents)
